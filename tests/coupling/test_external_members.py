"""Programs with restarts, templates and their own readers, against the same model as a Python function."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import assim
from assim.models import External, Function
from assim.running.stopping import Stopped

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="These models are awk and shell scripts.")

TEMPLATE = """BEGIN {
  store = 0; getline store < "store.in"
  store = 0.5 * store + {x[0]} * {dt}
  printf "%.17g\\n", store > "store.out"
  printf "%.17g %.17g %.17g\\n", {rate} * {x[0]} + 0.2 * store, {x[1]} - 0.1 * store, store + {time} > "result"
}
"""
METHODS = {
    "enkf": assim.EnKF(members=4),
    "etkf": assim.ETKF(members=4),
    "letkf": assim.LETKF(members=4, radius=3),
    "enks": assim.EnKS(members=4),
    "esmda": assim.ESMDA(members=4, steps=2),
    "lm_enks": assim.LMEnKS(members=4, iterations=2),
    "cycling": assim.LMEnKS(members=4, iterations=2, window=2),
}


def reservoir(x, restart, t, dt, rate):
    store = restart["store"] = 0.5 * restart.get("store", 2.0) + x[0] * dt
    return {"x": [rate * x[0] + 0.2 * store, x[1] - 0.1 * store], "flow": store + t}


def read(folder):
    values = np.loadtxt(folder / "result")
    return {"x": values[:2], "flow": values[2]}


def program(home, **changes):
    (home / "step.awk.tpl").write_text(TEMPLATE)
    (home / "first").write_text("2\n")
    settings = {
        "command": "awk -f step.awk",
        "templates": [home / "step.awk.tpl"],
        "restarts": {"store.in": "store.out"},
        "first_restarts": {"store.in": home / "first"},
        "read": read,
        "folder": home / "runs",
    }
    return External(**settings | changes)


def problem(model, **changes):
    rows = {"time": [1, 2, 2, 3], "variable": ["x", "flow", "x", "x"], "site": [0, np.nan, 1, 0]}
    arguments = {
        "background": xr.Dataset({"x": ("site", [1.0, 2.0])}, {"site": [0.0, 1.0]}),
        "background_error": assim.Diagonal(std=0.5),
        "observations": assim.Observations(rows | {"value": [1.5, 3.5, 1.2, 1.8]}, std=0.5),
        "parameters": {"rate": assim.Parameter(mean=0.8, std=0.1)},
        "outputs": ["flow"],
        "times": [0, 1, 2, 3],
    }
    return assim.Problem(model=model, **arguments | changes)


def plain(model, **changes):
    arguments = {"background": [1.0, 2.0], "observations": assim.Observations.from_array([0, 1, 2], [1, 1, 1], std=1)}
    return assim.Problem(model=model, background_error=assim.Diagonal(std=1), **arguments | changes)


def shell(script, home, **settings):
    """It leaves the state as it is."""
    keep = {"write": lambda folder, state: None, "read": lambda folder, state: state}
    return External(command=["sh", "-c", script], folder=home / "runs", **keep | settings)


def assert_same(result, expected, names=("x", "flow", "rate")):
    for group in ("analysis", "ensemble"):
        for name in names:
            assert_allclose(result[group][name], expected[group][name], atol=1e-7)


def assert_same_stores(result, expected):
    stores = [float(restart["store.in"]) for restart in assim.restarts(result)]
    assert_allclose(stores, [restart["store"] for restart in assim.restarts(expected)], atol=1e-7)


@pytest.mark.parametrize("name", METHODS)
def test_a_program_gives_what_its_function_gives(name, tmp_path):
    result, expected = (assim.run(problem(model), METHODS[name]) for model in (program(tmp_path), reservoir))
    assert_same(result, expected)
    assert_same_stores(result, expected)
    assert not list((tmp_path / "runs").iterdir())


@pytest.mark.parametrize("name", ["letkf", "esmda", "lm_enks"])
def test_restarts_survive_stops_and_other_workers(name, tmp_path, client):
    def read(folder):  # Workers can't import this file.
        values = np.loadtxt(folder / "result")
        return {"x": values[:2], "flow": values[2]}

    stated = problem(program(tmp_path, read=read))
    for stops in range(20):
        try:
            options = {"client": None if stops % 2 else client, "resume": True, "stop_after": 0}
            result = assim.run(stated, METHODS[name], output=tmp_path / "run.nc", **options)
            break
        except Stopped:
            continue
    assert stops >= 1
    assert_same(result, expected := assim.run(problem(reservoir), METHODS[name]))
    assert_same_stores(result, expected)


def test_a_chain_goes_on_from_the_restarts_and_not_the_first_ones(tmp_path):
    def forecast(model):
        return assim.forecast(problem(model), assim.run(problem(model), METHODS["etkf"]), [4, 5])["forecast"]["flow"]

    assert_allclose(forecast(program(tmp_path)), forecast(reservoir))


def test_each_member_has_its_own_first_folder_and_a_change_is_noticed(tmp_path):
    for member in range(3):
        (tmp_path / f"spun{member:02d}/deep").mkdir(parents=True)
        (tmp_path / f"spun{member:02d}/deep/log").write_text(f"{member}")
    model = shell(
        "printf '+{time:d}' >> R/deep/log",
        tmp_path,
        restarts=["R"],
        first_restarts={"R": tmp_path / "spun{member:02d}"},
    )
    result = assim.run(plain(model), assim.ETKF(members=3), output=tmp_path / "run.nc")
    assert assim.restarts(result) == [{"R": {"deep/log": b"%d+0+1" % member}} for member in range(3)]
    with pytest.raises(assim.InputError, match=r"spun03 does not exist\. Each member needs one"):
        assim.run(plain(model), assim.ETKF(members=4))
    (tmp_path / "spun01/deep/log").write_text("7")
    with pytest.raises(assim.InputError, match="the model's file log"):
        assim.run(plain(model), assim.ETKF(members=3), output=tmp_path / "run.nc", resume=True)


def test_a_changed_template_is_noticed(tmp_path):
    model = program(tmp_path)
    assim.run(problem(model), METHODS["etkf"], output=tmp_path / "run.nc")
    (tmp_path / "step.awk.tpl").write_text(TEMPLATE + "# a remark")
    with pytest.raises(assim.InputError, match=r"step\.awk\.tpl"):
        assim.run(problem(model), METHODS["etkf"], output=tmp_path / "run.nc", resume=True)


@pytest.mark.parametrize(
    ("script", "restarts", "message"),
    [
        ("test -f r || echo 1 > r", ["r"], "restart r is still the one"),
        ("if test -f a; then mv a b; else echo 1 > b; fi", {"a": "b"}, "restart b is still the one"),
        ("test -f a || echo 1 > b", {"a": "b"}, "wrote no restart b"),
        ("test -d R || { mkdir R; echo 1 > R/old; }; echo 1 > R/new", ["R"], "restart R/old is still the one"),
    ],
)
def test_a_stale_restart_is_a_failure_even_if_write_edited_it(tmp_path, script, restarts, message):
    def write(folder, state):
        for path in folder.glob("[ra]"):
            path.write_text("analysed")

    with pytest.raises(assim.RunError, match=f"from time 1 to 2: .*{message}"):
        assim.run(plain(shell(script, tmp_path, restarts=restarts, write=write)), assim.ETKF(members=3))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("exit 3", "status 3"),
        ("sleep 60", "time limit"),
        ("awk -f step.awk; echo stars > result", "read function 'read' raised ValueError"),
        ("awk -f step.awk; rm store.out", "wrote no restart"),
        ("awk -f step.awk; echo nan 1 1 > result", "NaN"),
    ],
)
def test_any_failure_is_replaced_as_a_functions_is(tmp_path, fault, reason):
    def failing(x, restart, t, dt, rate, member):
        if member == 2 and t == 1:
            raise RuntimeError
        return reservoir(x, restart, t, dt, rate)

    command = ["sh", "-c", f"if [ {{member}}-{{time:d}} = 2-1 ]; then {fault}; else awk -f step.awk; fi"]
    models = program(tmp_path, command=command, timeout=3 if "sleep" in fault else 60, retries=0), failing
    result, expected = (assim.run(problem(model, max_failures=0.25), METHODS["etkf"]) for model in models)
    assert_same(result, expected)
    assert_same_stores(result, expected)
    assert [reason in text for text in result["failures"]["reason"].values] == [True]


def test_only_the_latest_failed_folders_are_kept(tmp_path):
    (tmp_path / "runs/cycle0-of-another-run").mkdir(parents=True)
    model = shell("test {member} != 1", tmp_path, keep_failed=2)
    assim.run(plain(model, max_failures=0.3), assim.ETKF(members=4))
    assert sorted(path.name[:7] for path in (tmp_path / "runs").iterdir()) == ["cycle0-", "cycle2-", "cycle2-"]


def filled(home, text, **changes):
    """The template's text in each run, for members that all have the same field."""
    seen, field = [], np.array([[1.5, -20.25, 3.0], [np.nan, 5e-5, 600.0]])
    (home / "t").write_bytes(text.encode("latin-1"))

    def note(folder, state):
        seen.append((folder / "in/put").read_bytes().decode("latin-1"))
        return state

    model = shell("true", home, templates={"in/put": home / "t"}, read=note, **changes)
    stated = assim.Problem(
        model=model,
        background=xr.Dataset({"h": (("y", "x"), field)}),
        background_error=assim.Diagonal(std=0),
        times=["2001-03-04", "2001-03-05", "2001-03-06"],
    )
    assim.run(stated, assim.ETKF(members=2))
    return seen


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{h}", "1.5 -20.25 3.0\nnan 5e-05 600.0"),
        ("{h|-99:2F7.2}", "   1.50 -20.25\n   3.00\n -99.00   0.00\n 600.00"),
        ("{h[0]:3E10.3}|{h[1,2]:F5.0}|{h[0,0]:.2e}", " 1.500E+00-2.025E+01 3.000E+00| 600.|1.50e+00"),
        ("{time:%Y%m%d %H} {end:%j} {dt:I6} {member:03d}", "20010304 00 064  86400 000"),
        ('é\r\n{{dt}} ${HOME} {"a": {"b":{dt}}}', 'é\r\n{dt} ${HOME} {"a": {"b":86400.0}}'),
    ],
)
def test_templates_are_filled(tmp_path, text, expected):
    assert filled(tmp_path, text)[0] == expected


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("{tiem}", assim.InputError, "Did you mean 'time'"),
        ("{h[2,0]}", assim.InputError, "out of bounds"),
        ("{h:10Q3}", assim.InputError, "can't be filled"),
        ("{time:F8.2}", assim.InputError, "a date takes"),
        ("{h:3F5.2}", assim.RunError, "-20.25 is wider than 5"),
        ("{h[0,0]:I5}", assim.RunError, "not a whole number"),
    ],
)
def test_a_template_that_cannot_be_filled_says_why(tmp_path, text, kind, message):
    with pytest.raises(kind, match=message):
        filled(tmp_path, text)


def test_a_seed_belongs_to_the_member_the_step_and_the_run(tmp_path):
    def seeds(seed, script=""):
        model = shell(f"{script} echo {{seed}} >> r", tmp_path, restarts=["r"])
        result = assim.run(plain(model), assim.ETKF(members=3), seed=seed)
        return [word for restart in assim.restarts(result) for word in restart["r"].split()]

    first = seeds(0)
    assert len({*first, *seeds(1)}) == 12
    assert seeds(0, "case $PWD in *attempt1*) exit 1;; esac;") == first


def test_outputs_carried_fields_and_fields_of_parameters_go_through_netcdf():
    def step(fields):
        x = fields["x"] * fields["gain"] + fields["count"].sum()
        return fields.assign(x=x, count=fields["count"] + 1, flow=("gauge", x.values[:1] ** 2))

    def run(model):
        stated = problem(
            model,
            background=xr.Dataset({"x": ("site", [1.0, 2.0]), "count": ("tile", [0, 1, -1])}, {"site": [0.0, 1.0]}),
            parameters={"gain": assim.Parameter(mean=np.array([0.9, 0.5]), std=0.1)},
            carried=["count"],
            outputs={"flow": np.zeros(1)},
            observations=assim.Observations({"time": [2], "variable": ["x"], "site": [0], "value": [4.0]}, std=1),
            times=[0, 1, 2],
        )
        return assim.run(stated, assim.ETKF(members=3))

    def as_function(state, gain):
        return {name: field.values for name, field in step(state.assign(gain=("site", gain))).items()}

    def on_files(folder):  # It stands in for a program that would take a second to start.
        step(xr.load_dataset(folder / "input.nc")).drop_vars("time").expand_dims("time").to_netcdf(folder / "next.nc")

    result = run(External(command="sh -c 'test -f {input} && mv next.nc {output}'", write=on_files))
    expected = run(Function(as_function, takes="dataset"))
    assert_same(result, expected, ["x", "gain", "flow"])
    assert result["ensemble"]["count"].values.tolist() == [[2, 3, 1]] * 3


@pytest.mark.parametrize("method", [assim.ESMDA(members=5, steps=2), assim.LMEnKS(members=4, iterations=3)], ids=str)
@pytest.mark.parametrize("netcdf", [False, True])
def test_a_program_is_calibrated(tmp_path, method, netcdf):
    def on_files(folder):
        given = xr.load_dataset(folder / "input.nc")
        xr.Dataset({"y": ("time", given["a"].values * given["b"].values)}).to_netcdf(folder / "next.nc")

    (tmp_path / "f.tpl").write_text('BEGIN { printf "%.17g %.17g", {a} * {b[0]}, {a} * {b[1]} }')
    model = External(
        command="awk -f f", templates=tmp_path / "f.tpl", read=lambda folder: np.loadtxt(folder / "stdout")
    )
    model = External(command="sh -c 'test -f {input} && mv next.nc {output}'", write=on_files) if netcdf else model
    priors = {"a": assim.Parameter(mean=1, std=0.3, transform="log"), "b": assim.Parameter(mean=[1, 2], std=0.5)}
    rows = assim.Observations({"value": [1.4, 2.2]}, std=0.2)
    results = [assim.calibrate(own, priors, rows, method) for own in (model, lambda a, b: a * b)]
    assert_same(*results, ["a", "b"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"restarts": ["../store"]}, "lie in a run's folder"),
        ({"restarts": ["step.awk"]}, "'step.awk' is taken"),
        ({"files": [Path(sys.prefix)], "restarts": [f"{Path(sys.prefix).name}/r"]}, "is taken"),
        ({"first_restarts": {"store.out": "first"}}, "Did you mean 'store.in'"),
        ({"templates": ["absent.tpl"]}, "can't be read"),
        ({"templates": [], "write": lambda folder, state_: None}, "needs an argument 'state_'"),
        ({"templates": [], "write": lambda folder: None}, "'rate' never reaches"),
        ({"templates": [], "write": lambda folder, rate: None}, "state never reaches"),
        ({"read": lambda folder: None}, "returned None"),
    ],
)
def test_a_bad_coupling_is_refused(tmp_path, changes, message):
    with pytest.raises(assim.InputError, match=message):
        assim.run(problem(program(tmp_path, **changes)), METHODS["etkf"])


def test_an_experiment_finds_its_files_from_elsewhere(command, tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "run.tpl").write_text("echo {x} > result; printf + >> state.rst")
    (home / "first").write_text("0")
    (home / "glue.py").write_text("import numpy\ndef read(folder):\n    return numpy.loadtxt(folder / 'result')\n")
    (home / "e.toml").write_text("""
        background = {mean = [1.0, 2.0], std = 1.0}
        time = {cycles = 3, step = 1}
        method = {name = "etkf", members = 3}
        [model]
        name = "external"
        command = "sh run.sh"
        read = "glue.py:read"
        templates = {"run.sh" = "run.tpl"}
        restarts = ["state.rst"]
        first_restarts = {"state.rst" = "first"}
    """)
    status, _, err = command("run", "home/e.toml", "-o", "out.nc")
    assert status == 0, err
    with assim.open_result("out.nc") as result:
        assert assim.restarts(result) == [{"state.rst": b"0" + b"+" * (result["forecast"].sizes["time"] - 1)}] * 3
    assert "one of the experiment's inputs" in command("run", "home/e.toml", "-o", "home/first", "--overwrite")[2]
