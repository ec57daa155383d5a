"""A fast path for many small, plain PNG files, on which Pillow spends most of its time outside its decoder.

Their rows are stacked into one tall picture, which Pillow decodes in one call. A row of zeros goes above each
file's rows, since that is what PNG's filters assume there.
"""

import struct
import zlib
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array

FILE_BYTES, PIXELS = 1 << 15, 1 << 14

_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_CHANNELS = {b"\x08\0\0\0\0": 1, b"\x08\x02\0\0\0": 3}  # 8-bit grey or RGB, not interlaced
_HARMLESS_CHUNKS = (b"IHDR", b"IEND", b"pHYs", b"gAMA", b"sRGB", b"cHRM", b"tIME")

Shape = tuple[int, int, int]


def decode_small_pngs(starts: Sequence[bytes], max_pixels: int) -> list[Array | None]:
    """Decode files from their first ``FILE_BYTES``. One that is longer, damaged or not plain gives None."""
    by_shape: dict[Shape, dict[int, bytes]] = defaultdict(dict)
    for index, data in enumerate(starts):
        if found := _filtered_rows(data, min(PIXELS, max_pixels)):
            by_shape[found[0]][index] = found[1]
    pictures: dict[int, Array] = {}
    for (height, width, channels), rows in by_shape.items():
        mode, zeros = "L" if channels == 1 else "RGB", bytes(1 + width * channels)
        stream = zlib.compress(zeros + zeros.join(rows.values()), 0)
        try:
            tall = require("PIL.Image", "files").frombytes(mode, (width, (height + 1) * len(rows)), stream, "zip", mode)
        except (ValueError, OSError):  # damaged rows, or a Pillow without this decoder: each file is read alone
            continue
        levels = np.asarray(tall)
        pictures.update(zip(rows, levels.reshape(len(rows), height + 1, *levels.shape[1:])[:, 1:], strict=True))
    return [pictures.get(index) for index in range(len(starts))]


def _filtered_rows(data: bytes, max_pixels: int) -> tuple[Shape, bytes] | None:
    if not data.startswith(_START) or not (channels := _CHANNELS.get(data[24:29])):
        return None
    width, height = struct.unpack_from(">II", data, 16)
    if not 0 < width * height <= max_pixels:
        return None
    at, packed, kind = 8, b"", b""
    while kind != b"IEND":
        end = at + 8 + int.from_bytes(data[at : at + 4])
        kind = data[at + 4 : at + 8]
        if zlib.crc32(data[at + 4 : end]).to_bytes(4) != data[end : end + 4]:
            return None
        if kind == b"IDAT":
            packed += data[at + 8 : end]
        elif kind not in _HARMLESS_CHUNKS:
            return None
        at = end + 4
    size = height * (1 + width * channels)
    try:
        rows = zlib.decompressobj().decompress(packed, size + 1)
    except zlib.error:
        return None
    return ((height, width, channels), rows) if len(rows) == size else None
