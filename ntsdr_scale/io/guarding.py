"""Making a user's lazy array notice a lost chunk of the zarr stores behind it."""

import sys
from typing import TypeVar, cast

import zarr

from ntsdr_scale.internals.dask import map_constants
from ntsdr_scale.internals.xarray import is_xarray, map_stored_array
from ntsdr_scale.io.opening import checked

Values = TypeVar("Values")


def guarded(values: Values) -> Values:
    """Make a zarr array, dask array or xarray variable read through a ``CheckedStore``. Others stay as they are."""
    da = sys.modules.get("dask.array")  # slow to import, and loaded if the user has such an array
    if isinstance(values, zarr.Array):
        return cast(Values, checked(values))
    if da and isinstance(values, da.Array):
        return cast(Values, map_constants(values, guarded))
    if is_xarray(values):
        return cast(Values, map_stored_array(values, guarded))
    return values
