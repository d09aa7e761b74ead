"""Functions named in an experiment file."""

import importlib
import inspect
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from assim.errors import InputError, suggest

_OF_EXAMPLES = ("fair", "flopy", "modflowapi", "spotpy", "veros")


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _run_file(path: Path) -> types.ModuleType:
    """A module that is not importable by name, so that its functions travel to workers as code."""
    module = types.ModuleType(f"assim_user_{path.stem}")
    module.__file__ = str(path)
    loaded = set(sys.modules)
    sys.modules[module.__name__] = module  # Dataclasses look their module up while they are defined.
    try:
        exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    finally:
        del sys.modules[module.__name__]
        _forget_neighbours(set(sys.modules) - loaded, path.parent)
    return module


def _forget_neighbours(names: set[str], folder: Path) -> None:
    """Unload the Python files that were imported from `folder`, so that another experiment gets its own."""
    for name in names:
        file, package = Path(getattr(sys.modules[name], "__file__", None) or ""), folder / name.partition(".")[0]
        if file.suffix == ".py" and (file == package.with_suffix(".py") or file.is_relative_to(package)):
            del sys.modules[name]


def _cause(error: Exception) -> str:
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, ModuleNotFoundError) and str(error.name).partition(".")[0] in _OF_EXAMPLES:
        return f"{cause}. Install the examples' models with: pip install 'assim[examples]'"
    return cause


def load_function(reference: str, key: str) -> Callable[..., Any]:
    """The function or class that `module:function` or `file.py:function` names."""
    source, colon, name = reference.rpartition(":")
    if not colon:
        raise InputError(f"'{key}' is '{reference}', but must be module:function or file.py:function.")
    is_file = source.endswith(".py")
    try:
        with _importing_from(Path(source).parent if is_file else Path.cwd()):
            module = _run_file(Path(source)) if is_file else importlib.import_module(source)
    except Exception as error:
        raise InputError(f"'{key}': {source} can't be loaded: {_cause(error)}") from error
    functions = {label: value for label, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise InputError(f"'{key}': {source} has no function or class '{name}'. {suggest(name, functions)}")
    return functions[name]


def with_arguments(
    function: Callable[..., Any], arguments: Mapping[str, Any], key: str, takes_state: bool = True
) -> Callable[..., Any]:
    if not arguments:
        return function
    try:
        inspect.signature(function).bind_partial(*[None] if takes_state else [], **arguments)
    except TypeError as error:
        raise InputError(f"'{key}' does not fit the function: {error}.") from None
    return partial(function, **arguments)


def called(reference: str, key: str) -> Any:
    """What a user's function of no arguments returns."""
    function = load_function(reference, key)
    try:
        return function()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"'{key}' raised {_cause(error)}") from error
