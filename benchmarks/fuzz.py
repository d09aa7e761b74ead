"""Fuzz one of the text parsers with atheris: python benchmarks/fuzz.py {delimited,dart,ndbc,rdb} [SECONDS]

A file must give a table or an InputError, within a cap on memory. The run goes on after a finding. The first input
of each is saved in the current folder, and `assim observations FILE` shows it again.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import atheris
import pandas  # noqa: F401  Imported here, it is not instrumented.
import xarray  # noqa: F401

MEMORY_CAP = 3 * 2**30
SEEDS = {
    "delimited": [
        'time,station,lat,lon,value,std,poor\n2001-03-04 12:30,"A,b",10.5,-150,1e3,0.1,True\n2001-03-05,7,0,1,NA,1,\n',
        "Casts\nDate;Time;Depth (m);T (degC);T_std (K)\n"
        "25.03.2001;12:30;5;27,4;0,1\n26.03.2001;6:00 pm;1.050,5;-999;1\n",
        "year month day hour x\nUTC - - - m\n2001 3 4 12 1.5\n",
        "time_start\ttime (CET)\tstatistic\train\n1 Jan 2001\t2001-01-16T00:00+02:00\tsum\t4\n",
        "time (hours since 2001-03-04)|variable|value|withheld\n1.5|a|2|no\n",
    ],
    "dart": [
        " obs_sequence\nobs_type_definitions\n1\n5 ARGO_T\nnum_copies: 1 num_qc: 1\nnum_obs: 1 max_num_obs: 1\n"
        f"observations\nQC\nfirst: 1 last: 1\nOBS 1\n251.5\n0\n-1 2 -1\nobdef\n{place}\nkind\n5\n3600 146097\n4.0D0\n"
        for place in ("loc3d\n3.1 -0.5 500.0 3", "loc1d\n0.5")
    ],
    "ndbc": [
        "#YY  MM DD hh mm WDIR PRES\n#yr  mo dy hr mn degT hPa\n2019 04 02 13 50 120 MM\n2019 04 02 13 40 999 1007.8\n",
        "YY MM DD hh WD BAR .0200\n98 01 31 23 99 9999.0 0.5\n",
        "#STN,LAT,LON,YYYY,MM,DD,hhmm,DEPTH,T,X\n#text,deg,deg,yr,mo,day,hrmn,m,-,s\n22101,37.2,126,2018,7,30,930,1,1,2\n",
    ],
    "rdb": [
        "#    06   00060     Discharge, cubic feet per second\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t06_00060\t06_00060_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\n"
        "USGS\t0329\t2013-06-25 00:00\tEDT\t3040\tP:e\nUSGS\t0329\t6/25/2013 1:00\t\tIce\tP\n",
        "agency_cd,site_no,peak_dt,peak_tm,peak_va,peak_cd\n5s,15s,10d,6s,8s,27s\nUSGS,1,2005-05-19,03:15,9,5\n",
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("format", choices=SEEDS)
    parser.add_argument("seconds", nargs="?", type=float, default=600)
    arguments = parser.parse_args()
    import assim.observations.matching  # What lies below the readers is not instrumented either.

    with atheris.instrument_imports(include=["assim"]):
        from assim.readers.observations import read_observations

    scratch = tempfile.TemporaryDirectory()
    corpus, path = Path(scratch.name, "corpus"), Path(scratch.name, "input")
    corpus.mkdir()
    for number, seed in enumerate(SEEDS[arguments.format]):
        (corpus / str(number)).write_text(seed)
        read_observations(corpus / str(number))
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    findings, executions, tables, end = set(), 0, 0, time.monotonic() + arguments.seconds

    def attempt(content):
        nonlocal executions, tables
        executions += 1
        path.write_bytes(content)
        try:
            read_observations(path)
            tables += 1
        except assim.InputError:
            pass
        except Exception as error:
            frame = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "assim" in Path(frame.filename).parts
            ][-1]
            if (place := (type(error).__name__, Path(frame.filename).name, frame.lineno)) not in findings:
                findings.add(place)
                Path(name := f"finding-{arguments.format}-{len(findings)}").write_bytes(content)
                print(name, *place, str(error)[:200], flush=True)
        if time.monotonic() > end:  # libFuzzer never returns.
            print(f"{arguments.format}: {executions} executions, {tables} tables, {len(findings)} findings", flush=True)
            scratch.cleanup()
            os._exit(bool(findings))

    atheris.Setup([sys.argv[0], str(corpus), "-max_len=2048", "-timeout=60", "-verbosity=0"], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
