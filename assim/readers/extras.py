"""The libraries of the extra `formats`."""

import importlib
from pathlib import Path
from typing import Any

from assim.errors import InputError


def extra_module(name: str, path: Path, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'{path} is {kind}, which needs an extra. In a clone of assim, run: pip install ".[formats]"'
        ) from None
