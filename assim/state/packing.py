"""What a model keeps for a member, as bytes that are safe to load: a JSON header, and the arrays that it names."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError

_MAGIC = b"assim restart 1\n"  # with the format's version
_START = len(_MAGIC) + 8
_LABELLED: dict[str, Any] = {"DataArray": xr.DataArray, "Dataset": xr.Dataset}


def pack(content: Mapping[str, Any]) -> bytes:
    """Raises InputError for what would need a pickle."""
    buffers: list[bytes] = []
    try:
        header = json.dumps({name: _encode(item, buffers, name) for name, item in content.items()}).encode()
    except RecursionError:
        raise InputError("The model's restart holds itself, or is nested too deeply.") from None
    return b"".join([_MAGIC, len(header).to_bytes(8, "little"), header, *buffers])


def _encode(item: Any, buffers: list[bytes], place: str) -> Any:
    if type(item) in (bool, int, float, str, type(None)):
        return item
    if isinstance(item, bytes | bytearray):
        buffers.append(bytes(item))
        return ["bytes" if isinstance(item, bytes) else "bytearray", len(item)]
    if isinstance(item, xr.DataArray | xr.Dataset):
        kind = "DataArray" if isinstance(item, xr.DataArray) else "Dataset"
        return [kind, _encode(item.to_dict(data="array"), buffers, place)]
    if isinstance(item, dict):
        pairs = [[_encode(part, buffers, f"{place}[{pair[0]!r}]") for part in pair] for pair in item.items()]
        return ["dict", pairs]
    if type(item) in (list, tuple):
        return [type(item).__name__, [_encode(entry, buffers, f"{place}[{n}]") for n, entry in enumerate(item)]]
    if np.ma.isMaskedArray(item):
        return ["masked", [_encode(part, buffers, place) for part in (item.data, np.ma.getmaskarray(item))]]
    # A pandas object has an array too, but would come back without its labels.
    is_array = isinstance(item, np.generic | complex) or (hasattr(item, "__array__") and not hasattr(item, "iloc"))
    if is_array and not (array := np.asarray(item)).dtype.hasobject and array.dtype.names is None:
        order: Any = "F" if np.isfortran(array) else "C"
        buffers.append(array.tobytes(order))
        return ["scalar" if np.isscalar(item) else "array", [array.dtype.str, array.shape, order]]
    raise InputError(
        f"The model's {place} is a {type(item).__name__}, which can't be moved or stored. Keep only numbers, text, "
        "bytes, arrays and xarray objects there, or lists and dicts of them."
    )


def unpack(packed: bytes) -> dict[str, Any]:
    """A new copy each time. Bytes beyond its end are ignored."""
    if not packed.startswith(_MAGIC):
        raise InputError("A member's restart is damaged, or was written by a later release of assim.")
    try:
        end = _START + int.from_bytes(packed[len(_MAGIC) : _START], "little")
        reader = _Reader(memoryview(packed)[end:])
        return {name: reader.decode(item) for name, item in json.loads(packed[_START:end]).items()}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"A member's restart is damaged ({error}).") from None


class _Reader:
    def __init__(self, buffers: memoryview) -> None:
        self._left = buffers

    def _take(self, count: int) -> memoryview:
        if not 0 <= count <= len(self._left):
            raise ValueError("it is cut short")
        taken, self._left = self._left[:count], self._left[count:]
        return taken

    def decode(self, item: Any) -> Any:
        if not isinstance(item, list):
            return item
        kind, content = item
        match kind:
            case "bytes" | "bytearray":
                return (bytes if kind == "bytes" else bytearray)(self._take(content))
            case "dict":
                return {self.decode(key): self.decode(value) for key, value in content}
            case "list" | "tuple":
                return (list if kind == "list" else tuple)(map(self.decode, content))
            case "masked":
                return np.ma.MaskedArray(*map(self.decode, content))
            case "array" | "scalar":
                dtype, shape, order = np.dtype(content[0]), content[1], content[2]
                flat = np.frombuffer(self._take(dtype.itemsize * math.prod(shape)), dtype)
                array = flat.copy().reshape(shape, order=order)
                return array if kind == "array" else array[()]
        return _LABELLED[kind].from_dict(self.decode(content))
