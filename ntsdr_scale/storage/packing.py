"""Packed and missing values as the CF conventions describe them, in zarr, netCDF and HDF5 alike."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale.arrays import Array

if TYPE_CHECKING:
    import zarr


@dataclass(frozen=True)
class Packing:
    """A value is ``stored * scale + offset``, unless what is stored is one of ``missing`` or not ``valid``."""

    scale: float
    offset: float
    missing: tuple[float, ...]
    unsigned: bool  # netCDF 3 keeps unsigned integers in signed ones
    valid: tuple[float, float] = (-np.inf, np.inf)  # in stored units

    @classmethod
    def of(cls, attributes: Mapping[str, object], name: str, *, valid_range: bool = False) -> "Packing | None":
        """Return what the attributes of an array of numbers say, or None if it holds its values as they are.

        The ``valid_range`` counts only on request: xarray ignores it, and keeps it on arrays that it has unpacked.
        """
        try:
            (scale,) = _numbers(attributes.get("scale_factor", 1))
            (offset,) = _numbers(attributes.get("add_offset", 0))
            marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attributes.get(key))]
        except (ValueError, TypeError, struct.error):
            raise ValueError(
                f"The scale_factor, add_offset, _FillValue or missing_value of {name} is not a number. "
                "Correct that attribute."
            ) from None
        unsigned = attributes.get("_Unsigned") in ("true", b"true")
        valid = _valid_range(attributes if valid_range else {}, is_scaled=(scale, offset) != (1, 0))
        packing = cls(scale, offset, tuple(mark for mark in marks if not np.isnan(mark)), unsigned, valid)
        return None if packing == cls(1, 0, (), False) else packing

    @classmethod
    def of_zarr(cls, array: "zarr.Array", name: str) -> "Packing | None":
        """In format 2, xarray keeps _FillValue as the fill value. A plain 0 there is only zarr's default."""
        attributes: dict[str, object] = dict(array.attrs)
        if array.dtype.kind not in "iuf":
            return None
        if "_ARRAY_DIMENSIONS" in attributes and array.metadata.zarr_format == 2 and array.fill_value:
            attributes.setdefault("_FillValue", array.fill_value)
        return cls.of(attributes, name)

    def unpack(self, stored: Array) -> Array:
        """Return the values: in float64 if they were scaled, and as a masked array if any is missing."""
        values = stored.astype(f"u{stored.itemsize}") if self.unsigned and stored.dtype.kind == "i" else stored
        missing = np.isin(stored, np.array(self.missing, stored.dtype if stored.dtype.kind == "f" else None))
        if self.valid != (-np.inf, np.inf):
            missing |= (values < self.valid[0]) | (values > self.valid[1])
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64)
            values *= self.scale
            values += self.offset
        return np.ma.masked_array(values, missing) if missing.any() else values


def _valid_range(attributes: Mapping[str, object], *, is_scaled: bool) -> tuple[float, float]:
    """Return the limits of stored values. Text, and floats beside a scale, may be in other units, and are ignored."""
    kinds = "iu" if is_scaled else "iuf"

    def limits(key: str, default: list[float]) -> list[float]:
        found = np.ravel(np.asarray(attributes.get(key, ())))
        return found.tolist() if len(found) == len(default) and found.dtype.kind in kinds else default

    low, high = limits("valid_range", limits("valid_min", [-np.inf]) + limits("valid_max", [np.inf]))
    return (low, high) if low <= high else (-np.inf, np.inf)


def _numbers(attribute: object) -> list[float]:
    if isinstance(attribute, str) and attribute.endswith("="):  # a float, as xarray writes it in format 3
        return list(struct.unpack("<d", base64.standard_b64decode(attribute)))
    entries = [] if attribute is None else np.ravel(np.asarray(attribute)).tolist()
    return [entry if isinstance(entry, int) else float(entry) for entry in entries]
