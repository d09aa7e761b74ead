"""An underscore means "not from another file"."""

import ast
import importlib
import inspect
from pathlib import Path

import assim

ROOT = Path(assim.__file__).parent
SOURCES = sorted(path for path in ROOT.rglob("*.py") if path.name != "__main__.py")


def is_private(name):
    public = name in ("_replace", "_exit")  # in Python's own library
    return name.startswith("_") and not name.startswith("__") and not name.endswith("_") and not public


def foreign_names(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    own |= {node.id for node in stored if isinstance(node, ast.Name)}
    own |= {node.attr for node in stored if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    return sorted(filter(is_private, used))


def overridden_names(path):
    module = importlib.import_module(
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    )
    classes = [kind for kind in vars(module).values() if inspect.isclass(kind) and kind.__module__ == module.__name__]
    return sorted(
        {
            name
            for kind in classes
            for base in kind.__mro__
            if base.__module__.startswith("assim.") and base.__module__ != module.__name__
            for name in vars(kind).keys() & vars(base).keys()
            if is_private(name) and name != "_abc_impl"
        }
    )


def test_no_file_uses_or_overrides_another_files_underscore_names():
    found = {str(path.relative_to(ROOT)): foreign_names(path) + overridden_names(path) for path in SOURCES}
    assert {path: names for path, names in found.items() if names} == {}
