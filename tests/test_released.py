"""Every name, argument, flag and key in released.txt is still taken."""

import inspect
import operator
import re
from pathlib import Path

import pytest

import assim
from assim.cluster.config import Cluster

LINES = [line.split() for line in (Path(__file__).parent / "released.txt").read_text().splitlines()[1:]]


def released(kind):
    return pytest.mark.parametrize(("name", "words"), [pytest.param(n, w, id=n) for k, n, *w in LINES if k == kind])


@released("name")
def test_names_and_arguments(name, words):
    found = operator.attrgetter(name)(assim)
    if not words:
        return
    arguments = getattr(found, "model_fields", None) or inspect.signature(found).parameters
    assert set(words) <= set(arguments)
    # Those that can be given by position must keep their places.
    placed = [
        key for key, own in arguments.items() if getattr(own, "kind", None) == inspect.Parameter.POSITIONAL_OR_KEYWORD
    ]
    placed = [key for key in placed if key != "self"]
    assert [word for word in words if word in placed] == [key for key in placed if key in words]


def test_public_functions_name_their_keywords():
    functions = [getattr(assim, name) for name in assim.__all__] + [assim.Experiment.run, assim.Observations.from_array]
    for function in filter(inspect.isroutine, functions):
        arguments = [own for own in inspect.signature(function).parameters.values() if own.name != "self"]
        assert all(own.kind != own.VAR_KEYWORD and own.annotation is not own.empty for own in arguments), function
    with pytest.raises(assim.InputError, match=r"no option 'worker'\. Did you mean 'workers'"):
        assim.Experiment("lorenz63_4dvar").run(worker=2)


def test_plots_can_be_imported():
    from assim.plots import maps

    assert maps is assim.plots.maps


@released("command")
def test_flags(name, words, command, capfd):
    with pytest.raises(SystemExit):
        command(name, "--help")
    assert set(words) <= set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", capfd.readouterr().out))


def refusal(settings):
    """What an experiment says to a key whose value suits none."""
    with pytest.raises(assim.InputError) as error:
        assim.Experiment("lorenz63_4dvar", settings).problem  # noqa: B018
    return str(error.value)


BAD = [[[object()]]]


@released("table")
def test_keys_of_tables(name, words):
    for word in words:
        assert "unknown key" not in refusal({word if name == "top" else f"{name}.{word}": BAD})
    assert "unknown key" in refusal({"misspelt" if name == "top" else f"{name}.misspelt": BAD})


@released("method")
def test_keys_of_methods(name, words):
    for word in words:
        assert "unknown key" not in refusal({"method": {"name": name, word: BAD}})
    assert "unknown key" in refusal({"method": {"name": name, "misspelt": BAD}})


@released("model")
def test_keys_of_models(name, words):
    for word in words:
        assert "unknown key" not in refusal({"model": {"name": name, word: {"a": BAD} if word != "arguments" else BAD}})
    assert "unknown key" in refusal({"model": {"name": name, "misspelt": BAD}})


@released("cluster")
def test_keys_of_cluster_files(name, words):
    assert set(words) <= set(Cluster.model_fields)
