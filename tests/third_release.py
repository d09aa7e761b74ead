"""Runs on workers that were stopped at a checkpoint of format 3, and their whole results.

Running this file writes stored/third_release.zip. That is done once, by the release that brought the format.
"""

import tempfile
from pathlib import Path

import second_release

import assim
from assim.engine.connect import local_client
from assim.running import destination

ARCHIVE = Path(__file__).parent / "stored" / "third_release.zip"


def runs():
    earlier = second_release.runs()
    return {name: earlier[name] for name in ("direct", "regressed", "assisted", "windows")} | {
        "inflated": (second_release.problem(), assim.ETKF(members=8, inflation=1.1)),
        "compressed": (second_release.problem(), assim.CGKF(rank=5)),
    }


if __name__ == "__main__":
    destination.SCRIBE_BYTES = 0
    with local_client(2) as client, tempfile.TemporaryDirectory() as folder:
        second_release.store(runs(), Path(folder), ARCHIVE, client=client)
