"""A tree of plain values on disk, as a zarr group of arrays and JSON. Nothing is pickled."""

import hashlib
import io
import json
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.storage import MemoryStore

from ntsdr_scale.arrays import Array
from ntsdr_scale.storage.locations import Location, StorageOptions, StrPath
from ntsdr_scale.storage.opening import check_mark, describe, open_node, read_key
from ntsdr_scale.storage.output import MARK, staged_store

T = TypeVar("T")
TYPE = "@type"  # the key that makes a dict a record
SMALL_ARRAY = 64  # values; these stand in the JSON
CHUNK_VALUES = 2**21
MAX_TEXT_BYTES = 2**28  # of an array of labels, each padded to the longest


def write_record(
    path: StrPath,
    record: object,
    *,
    kind: str,
    version: int,
    overwrite: bool,
    storage_options: StorageOptions | None = None,
) -> None:
    """Store ``record``: dicts, lists, tuples, arrays, text, numbers and None, nested in any way."""
    arrays: list[Array] = []
    tree = _encode(record, arrays, {})
    listing = [{"shape": list(each.shape), "dtype": each.dtype.name, "sha256": _digest(each)} for each in arrays]
    body = {"tree": tree, "arrays": listing}
    attributes = {MARK: {"kind": kind, "version": version}, **body, "sha256": _json_digest(body)}
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), attributes=attributes, zarr_format=3)
    for index, values in enumerate(arrays):
        # Uncompressed, so that a file's size bounds what reading it allocates.
        chunks = (_chunk_length(values.size),)
        group.create_array(str(index), shape=(values.size,), dtype=values.dtype.name, chunks=chunks, compressors=None)
    with staged_store(path, kind=kind, overwrite=overwrite, storage_options=storage_options) as draft:
        draft.location.each(lambda index: _write_array(draft.location / str(index), arrays[index]), range(len(arrays)))
        draft.take_metadata(files)


def read_record(
    path: StrPath,
    build: Callable[[object, int], T],
    *,
    kind: str,
    newest: int,
    storage_options: StorageOptions | None = None,
) -> T:
    """Return what ``build`` makes of the stored tree and its version. What it cannot make sense of is damage."""
    group = open_node(path, storage_options)
    attributes: dict[str, Any] = dict(group.attrs)
    check_mark(attributes.get(MARK), kind, newest, describe(group))
    try:
        if not isinstance(group, zarr.Group):
            raise TypeError("it is an array, not a group")
        body = {name: attributes[name] for name in ("tree", "arrays")}
        if _json_digest(body) != attributes["sha256"]:
            raise ValueError("its attributes do not match their checksum")
        arrays = [_read_array(group, str(index), entry) for index, entry in enumerate(body["arrays"])]
        return build(_decode(body["tree"], arrays), attributes[MARK]["version"])
    except (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"The {kind} at {describe(group)} is damaged or was altered: {reason}. "
            "Restore it from a copy, or fit again."
        ) from None


def to_bytes(record: object) -> bytes:
    """Return a small ``record`` as the content of one file: a line of JSON, and then its arrays."""
    arrays: list[Array] = []
    tree = _encode(record, arrays, {})
    stream = io.BytesIO()
    stream.write(json.dumps([len(arrays), tree]).encode() + b"\n")
    for values in arrays:
        np.lib.format.write_array(stream, values, allow_pickle=False)
    return stream.getvalue()


def from_bytes(data: bytes) -> Any:
    """Return the record that ``to_bytes`` was given."""
    stream = io.BytesIO(data)
    count, tree = json.loads(stream.readline())
    return _decode(tree, [np.lib.format.read_array(stream, allow_pickle=False) for _ in range(count)])


def _write_array(location: Location, values: Array) -> None:
    """Write the chunks of a flat array. The last is filled up with zeros, as zarr does."""
    flat = _little_endian(values).ravel()
    length = _chunk_length(flat.size)
    for index, start in enumerate(range(0, flat.size, length)):
        (location / f"c/{index}").write(flat[start : start + length].tobytes().ljust(length * flat.itemsize, b"\0"))


def _read_array(group: zarr.Group, name: str, entry: dict[str, Any]) -> Array:
    """Read chunk by chunk, so that memory follows the bytes that are really there and not a claimed shape."""
    dtype = np.dtype(entry["dtype"])
    size = math.prod(map(operator.index, entry["shape"]))
    length = _chunk_length(size)
    metadata = read_key(group, f"{name}/zarr.json")
    if metadata is None:
        raise ValueError(f"{name}/zarr.json is missing")
    stored = json.loads(metadata)
    found = stored["shape"], stored["chunk_grid"]["configuration"]["chunk_shape"], stored["data_type"]
    if found != ([size], [length], dtype.name) or dtype.kind not in "biuf":
        raise ValueError(f"array {name} has the wrong shape or type")
    content = bytearray()
    for index in range(-(-size // length)):
        chunk = read_key(group, f"{name}/c/{index}")
        if chunk is None or len(chunk) != length * dtype.itemsize:
            raise ValueError(f"the chunk {name}/c/{index} is missing or cut short")
        content += chunk
    values = np.frombuffer(content, dtype.newbyteorder("<"), size).reshape(entry["shape"])
    if _digest(values) != entry["sha256"]:
        raise ValueError(f"array {name} does not match its checksum")
    return values.astype(dtype, copy=False)


def _chunk_length(size: int) -> int:
    """Return the length that cuts ``size`` values into the fewest equal chunks of at most CHUNK_VALUES."""
    return -(-size // -(-size // CHUNK_VALUES))


def _encode(value: Any, arrays: list[Array], seen: dict[str, int]) -> Any:
    def inner(each: Any) -> Any:
        return _encode(each, arrays, seen)

    if isinstance(value, np.ndarray):
        # The order in memory is kept, since a product's rounding depends on it.
        axes = np.argsort(-np.abs(value.strides), kind="stable")
        if not value.flags.c_contiguous and (np.diff(axes) < 0).any():
            return {"transposed": inner(value.transpose(axes)), "axes": np.argsort(axes).tolist()}
        if value.dtype.kind not in "biuf" or value.size <= SMALL_ARRAY:
            entries = (value.astype(np.int64) if value.dtype.kind in "mM" else value).ravel().tolist()
            return {"values": list(map(_encode_scalar, entries)), "dtype": value.dtype.str, "shape": list(value.shape)}
        index = seen.setdefault(str(value.__array_interface__), len(arrays))
        if index == len(arrays):
            arrays.append(value)
        return {"array": index}
    if isinstance(value, list):
        return [inner(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": [inner(each) for each in value]}
    if isinstance(value, dict):
        fields = {name: inner(each) for name, each in value.items() if name != TYPE}
        return {"type": value[TYPE], "fields": fields} if TYPE in value else {"dict": fields}
    return _encode_scalar(value)


def _encode_scalar(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    raise TypeError(f"Cannot store {value!r}, a {type(value).__name__}. Use text or numbers for labels and parameters.")


def _decode(node: Any, arrays: list[Array]) -> Any:
    def inner(each: Any) -> Any:
        return _decode(each, arrays)

    match node:
        case list():
            return [inner(each) for each in node]
        case {"array": index}:
            return arrays[index]
        case {"transposed": array, "axes": axes}:
            return inner(array).transpose(axes)
        case {"values": values, "dtype": name, "shape": shape}:
            return _small_array(inner(values), np.dtype(name)).reshape(shape)
        case {"float": text}:
            return float(text)
        case {"bytes": text}:
            return bytes.fromhex(text)
        case {"tuple": items}:
            return tuple(inner(items))
        case {"dict": items}:
            return {name: inner(each) for name, each in items.items()}
        case {"type": name, "fields": fields}:
            return {field: inner(each) for field, each in fields.items()} | {TYPE: name}
        case dict():
            raise ValueError(f"it holds an unknown entry with the keys {sorted(node)}")
    return node


def _small_array(values: list[Any], dtype: np.dtype) -> Array:
    """Build an array that stood in the JSON. Neither its claimed width nor its nesting may decide what is allocated."""
    if dtype.kind == "V" or not all(isinstance(value, int | float | str | bytes | None) for value in values):
        raise ValueError("it holds an array of records or of other arrays")
    if dtype.kind in "US":
        dtype = np.dtype((dtype.type, max((len(value) for value in values), default=1)))
        if dtype.itemsize * len(values) > MAX_TEXT_BYTES:
            raise ValueError("it holds an absurdly large array of text")
    return np.array(values, dtype)


def _little_endian(values: Array) -> Array:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<"))


def _digest(values: Array) -> str:
    return hashlib.sha256(_little_endian(values).data).hexdigest()


def _json_digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
