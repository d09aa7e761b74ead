"""Checkpoints: a JSON manifest, and a folder of .npy arrays that it names.

A checkpoint exists once its manifest is in place, and the one before it is removed only after that.
"""

import dataclasses
import json
import shutil
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast
from zipfile import BadZipFile

import numpy as np

from assim.engine.base import Engine, Handle, InProcess
from assim.engine.ensemble import Tiles
from assim.engine.exchange import as_slice
from assim.engine.held import Held, Pieces
from assim.engine.memories import Memories
from assim.errors import InputError
from assim.support.arrays import Array
from assim.support.output import MANIFEST, replace_text, sync, writing
from assim.support.text import read_json

CHECKPOINT_FORMAT = 3
_SMALL = "small.npz"
_SMALL_BYTES = 2**20

Migration = Callable[[str, dict[str, Any]], dict[str, Any]]


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = read_json(folder / MANIFEST)
        version = int(manifest["assim_checkpoint_format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, error) from None
    if version > CHECKPOINT_FORMAT:
        raise InputError(
            f"{folder} has format {version}, but this release reads up to {CHECKPOINT_FORMAT}. Upgrade assim."
        )
    return manifest


def write_manifest(folder: Path, content: Mapping[str, Any]) -> None:
    replace_text(folder / MANIFEST, json.dumps({"assim_checkpoint_format": CHECKPOINT_FORMAT, **content}))


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"The checkpoint {folder} is damaged ({error}). Start again with --overwrite.")


def _write_array(path: Path, array: Array) -> None:
    with writing(path.parent.parent), path.open("wb") as file:
        # np.save's own write loses the reason for a failure.
        array = np.ascontiguousarray(array)
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.data)
        file.flush()
        sync(path)


def _read_columns(pieces: list[tuple[Path, int, int]]) -> Array:
    parts = [np.load(path, mmap_mode="r")[:, start:stop] for path, start, stop in pieces]
    return np.array(parts[0]) if len(parts) == 1 else np.hstack(parts)


def _write_memories(paths: list[Path], memories: list[bytes]) -> None:
    for path, memory in zip(paths, memories, strict=True):
        _write_array(path, np.frombuffer(memory + b"\0", np.uint8))  # An empty array can't be mapped.


def _read_memories(paths: list[Path]) -> list[bytes]:
    return [np.load(path)[:-1].tobytes() for path in paths]


def _stored_fields(record: Any) -> list[str]:
    if not dataclasses.is_dataclass(record):
        return list(record.__match_args__)  # a named tuple's
    return [field.name for field in dataclasses.fields(record) if field.metadata.get("stored", True)]


class Checkpoints:
    """Stores nested lists, dicts, arrays, ensembles and the dataclasses `types`, under those names.

    `from_format_1(name, fields)` gives a dataclass's present fields from those of that format.
    """

    def __init__(self, folder: Path, engine: Engine, types: Mapping[str, type], from_format_1: Migration) -> None:
        self._from_format_1, self._format = from_format_1, CHECKPOINT_FORMAT
        self._folder, self._engine, self._types = folder, engine, types
        self._names = {kind: name for name, kind in types.items()}
        self._arrays = folder
        self._direct = True  # whether workers see the folder. If not, all goes through the driver, a part at a time.
        self._small: dict[str, Array] = {}
        self._writes: list[Handle] = []
        self._tiles: dict[int, Any] = {}

    def save(self, content: Mapping[str, Any], header: Mapping[str, Any]) -> None:
        self._arrays = self._folder / f"arrays-{uuid.uuid4().hex[:12]}"
        try:
            with writing(self._folder):
                self._arrays.mkdir()
                self._direct = self._engine.all_see(self._arrays)
                encoded = self._encode(dict(content))
                self._engine.fetch(self._writes)
                self._write_small(_SMALL)
                sync(self._arrays)
        except BaseException:
            shutil.rmtree(self._arrays, ignore_errors=True)
            raise
        finally:
            self._small, self._writes, self._tiles = {}, [], {}
        write_manifest(self._folder, {**header, "arrays": self._arrays.name, "content": encoded})
        for older in set(self._folder.glob("arrays-*")) - {self._arrays}:
            shutil.rmtree(older, ignore_errors=True)

    def load(self, only: str | None = None) -> dict[str, Any]:
        """The content, or `only` one entry, with each ensemble cut for the workers that there are now."""
        manifest = read_manifest(self._folder)
        self._format = manifest["assim_checkpoint_format"]
        try:
            self._arrays = self._folder / Path(manifest["arrays"]).name
            self._direct = self._engine.all_see(self._arrays)
            with np.load(self._arrays / _SMALL) as small:
                self._small = dict(small)
            return {key: self._decode(item) for key, item in manifest["content"].items() if only in (None, key)}
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
            raise _damaged(self._folder, error) from None
        finally:
            self._small = {}

    def _apart(self) -> "Checkpoints":
        """For a worker, which stores a `Held` value by itself. None is of a user's type."""
        types = {name: kind for name, kind in self._types.items() if kind.__module__.startswith("assim.")}
        apart = Checkpoints(self._folder, InProcess(), types, self._from_format_1)
        apart._arrays = self._arrays
        return apart

    def _write_held(self, name: str, value: Any) -> Any:
        try:
            with writing(self._folder):
                encoded = self._encode(value)
                self._write_small(name)
        finally:
            self._small = {}
        return encoded

    def _read_held(self, name: str, content: Any) -> Any:
        with np.load(self._arrays / name) as small:
            self._small = dict(small)
        return self._decode(content)

    def _write_small(self, name: str) -> None:
        np.savez(self._arrays / name, allow_pickle=False, **self._small)
        sync(self._arrays / name)

    def _encode_held(self, held: Held) -> dict[str, Any]:
        engine, name, write = self._engine, f"held-{uuid.uuid4().hex[:8]}.npz", self._apart()._write_held
        content = engine.ask(write, name, held.handle) if self._direct else write(name, engine.get(held.handle))
        return {"@": "held", "small": name, "content": content}

    def _decode_held(self, item: dict[str, Any]) -> Held:
        engine, read = self._engine, partial(self._apart()._read_held, Path(item["small"]).name, item["content"])
        if not self._direct:
            return cast(Held, Held.of(engine, read()))
        held = Held(engine, engine.submit(read))
        engine.ask(type, held.handle)  # Damage is noticed here, not in a later task.
        return held

    def _encode(self, item: Any) -> Any:
        if isinstance(item, Tiles):
            if id(item) not in self._tiles:
                self._tiles[id(item)] = self._encode_tiles(item)
            return self._tiles[id(item)]
        if isinstance(item, Memories):
            return self._encode_memories(item)
        if isinstance(item, Held):
            return self._encode_held(item)
        if isinstance(item, Pieces):
            return {"@": "pieces", "files": self._written(item.parts, f"piece-{uuid.uuid4().hex[:8]}")}
        if isinstance(item, bytes):
            return {"@": "bytes", "array": self._encode_array(np.frombuffer(item, np.uint8))}
        if isinstance(item, np.ndarray) and not item.dtype.hasobject and not np.ma.isMaskedArray(item):
            return self._encode_array(item)
        if type(item) in self._names:
            fields = {name: self._encode(getattr(item, name)) for name in _stored_fields(item)}
            return {"@": self._names[type(item)], "fields": fields}
        if isinstance(item, dict) and all(isinstance(key, str) and key != "@" for key in item):
            return {key: self._encode(value) for key, value in item.items()}
        if type(item) in (list, tuple):
            return [self._encode(entry) for entry in item]
        if isinstance(
            plain := item.item() if isinstance(item, np.number | np.bool_) else item, str | int | float | None
        ):
            return plain
        raise InputError(
            f"The method's state holds a {type(item).__name__} that a checkpoint can't store. It stores numbers, text, "
            "arrays of numbers, lists, dicts with text keys, and the dataclasses and named tuples of the method's own "
            "file. Random numbers need no state: take them from context.stream."
        )

    def _encode_array(self, array: Array) -> dict[str, str]:
        if array.nbytes <= _SMALL_BYTES:
            self._small[name := f"a{len(self._small)}"] = array
            return {"@": "small", "name": name}
        _write_array(path := self._arrays / f"{uuid.uuid4().hex}.npy", array)
        return {"@": "array", "file": path.name}

    def _encode_tiles(self, tiles: Tiles) -> dict[str, Any]:
        return {"@": "ensemble", "files": self._written(tiles.parts, f"members-{len(self._tiles)}")}

    def _written(self, parts: list[Handle], name: str) -> list[str]:
        engine, files = self._engine, []
        for lane, part in enumerate(parts):
            files.append(f"{name}-{lane}.npy")
            if self._direct:
                self._writes.append(engine.submit(_write_array, self._arrays / files[-1], part, lane=lane))
            else:
                _write_array(self._arrays / files[-1], engine.fetch([engine.submit(np.asarray, part, lane=lane)])[0])
        return files

    def _decode_pieces(self, paths: list[Path]) -> Pieces:
        parts = []
        for lane, path in enumerate(paths):
            mapped = np.load(path, mmap_mode="r")  # Damage is noticed here, not in a task.
            task: tuple[Any, Any] = (np.load, path) if self._direct else (np.asarray, np.array(mapped))
            parts.append(self._engine.submit(*task, lane=lane))
        return Pieces(self._engine, parts)

    def _encode_memories(self, memories: Memories) -> dict[str, Any]:
        engine, name = self._engine, f"restart-{uuid.uuid4().hex[:8]}"
        paths = [self._arrays / f"{name}-{member}.npy" for member in range(memories.members)]
        for lane, (part, rows) in enumerate(zip(memories.parts, engine.split(memories.members), strict=True)):
            if self._direct:
                self._writes.append(engine.submit(_write_memories, paths[as_slice(rows)], part, lane=lane))
            else:
                _write_memories(paths[as_slice(rows)], engine.fetch([part])[0])
        return {"@": "memories", "files": [path.name for path in paths]}

    def _decode_memories(self, paths: list[Path]) -> Memories:
        engine = self._engine
        if not self._direct:
            return Memories.of(engine, _read_memories(paths))
        for path in paths:  # Damage is noticed here, not in a task.
            np.load(path, mmap_mode="r")
        blocks = enumerate(engine.split(len(paths)))
        return Memories(
            engine, len(paths), [engine.submit(_read_memories, paths[as_slice(own)], lane=n) for n, own in blocks]
        )

    def _decode(self, item: Any) -> Any:
        if isinstance(item, list):
            return [self._decode(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        match item.get("@"):
            case None:
                return {key: self._decode(value) for key, value in item.items()}
            case "small":
                return self._small[item["name"]]
            case "array":
                return np.load(self._arrays / item["file"])
            case "bytes":
                return self._decode(item["array"]).tobytes()
            case "memories":
                return self._decode_memories([self._arrays / Path(name).name for name in item["files"]])
            case "held":
                return self._decode_held(item)
            case "pieces":
                return self._decode_pieces([self._arrays / Path(name).name for name in item["files"]])
            case "ensemble":
                return self._decode_tiles([self._arrays / name for name in item["files"]])
        fields = self._decode(item["fields"])
        return self._types[item["@"]](**(self._from_format_1(item["@"], fields) if self._format == 1 else fields))

    def _decode_tiles(self, paths: list[Path]) -> Tiles:
        engine, shapes = self._engine, [np.load(path, mmap_mode="r").shape for path in paths]
        edges, parts = np.cumsum([0, *(shape[1] for shape in shapes)]).tolist(), []
        for lane, columns in enumerate(engine.split(edges[-1])):
            pieces = [
                (path, max(columns.start - first, 0), columns.stop - first)
                for path, first, end in zip(paths, edges, edges[1:], strict=False)
                if first < columns.stop and columns.start < end
            ]
            task: tuple[Any, Any] = (_read_columns, pieces) if self._direct else (np.asarray, _read_columns(pieces))
            parts.append(engine.submit(*task, lane=lane))
        return Tiles(engine, shapes[0][0], edges[-1], parts)
