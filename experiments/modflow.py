"""An unconfined aquifer of 20 x 20 cells of 50 m between two rivers, with two wells. Units are metres and days.

`write` and `read` couple MODFLOW 6, and modflow.npf.tpl takes the conductivity. The rest makes up the observations.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import assim

CELLS, PERIODS, PUMPING, HEAD_ERROR = 20, 4, 150.0, 0.05
CENTRES = 25.0 + 50.0 * np.arange(CELLS)
ROWS, COLUMNS = (index.ravel() for index in np.meshgrid([2, 7, 12, 17], [2, 7, 12, 17], indexing="ij"))
HEAD_RECORD = np.dtype([("header", "V52"), ("head", "<f8", (CELLS, CELLS))])


def block(name, *lines):
    return "\n".join([f"BEGIN {name}", *lines, f"END {name.split()[0]}", ""])


def write(folder, pumping=PUMPING):
    """The input that is the same for all members."""
    packages = [f"{kind}6 modflow.{kind}" for kind in ("dis", "ic", "npf", "sto", "chd", "wel", "oc")]
    rivers = [f"1 {row} {column} {head}" for row in range(1, CELLS + 1) for column, head in ((1, 20), (CELLS, 15))]
    start = " ".join(map(str, np.linspace(20, 15, CELLS)))
    files = {
        "mfsim.nam": block("TIMING", "TDIS6 modflow.tdis")
        + block("MODELS", "GWF6 modflow.nam aquifer")
        + block("EXCHANGES")
        + block("SOLUTIONGROUP 1", "IMS6 modflow.ims aquifer"),
        "modflow.nam": block("PACKAGES", *packages),
        "modflow.tdis": block("DIMENSIONS", f"NPER {PERIODS}") + block("PERIODDATA", *["30 1 1"] * PERIODS),
        "modflow.ims": block("NONLINEAR", "OUTER_DVCLOSE 1e-7", "OUTER_MAXIMUM 100")
        + block("LINEAR", "INNER_MAXIMUM 100", "INNER_DVCLOSE 1e-8", "INNER_RCLOSE 1e-5", "LINEAR_ACCELERATION CG"),
        "modflow.dis": block("DIMENSIONS", "NLAY 1", f"NROW {CELLS}", f"NCOL {CELLS}")
        + block("GRIDDATA", "DELR", "CONSTANT 50", "DELC", "CONSTANT 50", "TOP", "CONSTANT 30", "BOTM", "CONSTANT 0"),
        "modflow.ic": block("GRIDDATA", "STRT", "INTERNAL", *[start] * CELLS),
        "modflow.sto": block("GRIDDATA", "ICONVERT", "CONSTANT 1", "SS", "CONSTANT 1e-5", "SY", "CONSTANT 0.05")
        + block("PERIOD 1", "TRANSIENT"),
        "modflow.chd": block("DIMENSIONS", f"MAXBOUND {len(rivers)}") + block("PERIOD 1", *rivers),
        "modflow.wel": block("DIMENSIONS", "MAXBOUND 2")
        + block("PERIOD 1", f"1 6 7 {-pumping}", f"1 15 14 {-pumping}"),
        "modflow.oc": block("OPTIONS", "HEAD FILEOUT modflow.hds") + block("PERIOD 1", "SAVE HEAD LAST"),
    }
    for name, text in files.items():
        (folder / name).write_text(text)


def read(folder):
    """The 16 heads at the end of each period. The binary file has all their digits, which LM-EnKS needs."""
    heads = np.fromfile(folder / "modflow.hds", HEAD_RECORD)["head"]
    if (heads < -1e29).any():  # MODFLOW turns the well off, and ends normally.
        raise ValueError("a cell has dried out")
    return heads[:, ROWS, COLUMNS].ravel()


def median():
    return xr.DataArray(np.full((CELLS, CELLS), 5.0), {"y": CENTRES[::-1], "x": CENTRES}, attrs={"units": "m/d"})


def truth(seed=0):
    """A conductivity from the prior, whose Gaussian correlation is a product of one along each axis."""
    along = np.exp(-((CENTRES[:, None] - CENTRES) ** 2) / (2 * 150.0**2))
    root = np.linalg.cholesky(along + 1e-10 * np.eye(CELLS))
    return median() * np.exp(root @ np.random.default_rng([seed, 0]).normal(size=(CELLS, CELLS)) @ root.T)


def heads(k, pumping=PUMPING):
    """One run, without assim."""
    if not shutil.which("mf6"):
        raise assim.InputError("This experiment needs MODFLOW 6's mf6 on the PATH. conda-forge has it, as modflow6.")
    with tempfile.TemporaryDirectory() as name:
        folder, template = Path(name), Path(__file__).with_name("modflow.npf.tpl").read_text()
        write(folder, pumping)
        (folder / "modflow.npf").write_text(template.format(k="\n".join(map(str, np.ravel(k)))))
        subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
        return read(folder)


def observations(seed=0, pumping=PUMPING):
    """In the order of `read`. x and y place them for the localization."""
    exact = heads(truth(seed), pumping)
    places = {"x": np.tile(CENTRES[COLUMNS], PERIODS), "y": np.tile(CENTRES[::-1][ROWS], PERIODS)}
    values = np.random.default_rng([seed, 1]).normal(exact, HEAD_ERROR)
    return pd.DataFrame({"value": values, "std": HEAD_ERROR, **places})
