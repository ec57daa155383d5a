"""What dask, distributed, scikit-learn, xarray and zarr have no public name for. A test fails when one goes."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from copy import copy
from typing import TYPE_CHECKING, TypeVar, cast

if TYPE_CHECKING:
    import dask.array as da
    from dask.highlevelgraph import Layer
    from distributed import Worker
    from xarray import Variable

Lazy = TypeVar("Lazy")
Result = TypeVar("Result")


def map_constants(array: "da.Array", change: Callable[[object], object]) -> "da.Array":
    """Return ``array`` with ``change`` applied to each constant in its graph, such as the store that it reads."""
    import dask.array as da
    from dask.blockwise import Blockwise
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
    from dask.task_spec import DataNode, Task

    def changed(node: object) -> object:
        """Return ``node`` itself if nothing in it changes."""
        if isinstance(node, DataNode):
            return node if (value := changed(node.value)) is node.value else DataNode(node.key, value)
        if type(node) is Task:
            arguments = cast(tuple, changed(node.args))
            return node if arguments is node.args else Task(node.key, node.func, *arguments, **node.kwargs)
        if type(node) is tuple:
            items = tuple(map(changed, node))
            return node if all(new is old for new, old in zip(items, node, strict=True)) else items
        if type(node) is dict:
            return node | replaced if (replaced := _differing(node, changed)) else node
        return change(node)

    def changed_layer(layer: "Layer") -> "Layer":
        if isinstance(layer, MaterializedLayer) and (replaced := _differing(layer, changed)):
            return MaterializedLayer({**layer, **replaced}, layer.annotations)
        if type(layer) is Blockwise:
            indices: list = [(changed(value) if axes is None else value, axes) for value, axes in layer.indices]
            if any(new[0] is not old[0] for new, old in zip(indices, layer.indices, strict=True)):
                kept = "concatenate", "new_axes", "output_blocks", "annotations", "io_deps"
                options = {name: getattr(layer, name) for name in kept}
                return Blockwise(layer.output, layer.output_indices, layer.task, indices, layer.numblocks, **options)
        return layer

    if not (layers := _differing(array.dask.layers, changed_layer)):
        return array
    graph = HighLevelGraph({**array.dask.layers, **layers}, array.dask.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array)


def _differing(mapping: Mapping, change: Callable) -> dict:
    """Return the new values of the entries that ``change`` replaces."""
    return {key: new for key, old in mapping.items() if (new := change(old)) is not old}


def is_plain_from_zarr(array: "da.Array") -> bool:
    """Say whether nothing was done to the result of ``from_zarr``. If dask renames it, its own graph is used."""
    return array.name.startswith("from-zarr-")


def is_cancelled(worker: "Worker", key: object) -> bool:
    """Say whether nobody waits for a running task any more. If the worker does not tell, the task runs to its end."""
    try:
        return worker.state.tasks[key].state == "cancelled"  # type: ignore[index]
    except (AttributeError, KeyError):
        return False


def output_choices(estimator: object) -> dict[str, str]:
    """Return the arguments that were given to ``set_output``."""
    return dict(getattr(estimator, "_sklearn_output_config", {}))


def output_container(estimator: object) -> str:
    """Return what ``transform`` is to give: "default", "pandas" or "polars"."""
    from sklearn import get_config

    return str(output_choices(estimator).get("transform") or get_config()["transform_output"])


def is_loaded(variable: "Variable") -> bool:
    """Say whether the values are in memory. If xarray does not tell, they are read in blocks as if from a file."""
    return bool(getattr(variable, "_in_memory", False))


def map_stored_array(lazy: Lazy, change: Callable[[object], object]) -> Lazy:
    """Return a copy of a variable, or of one of xarray's nested lazy arrays, with the innermost array changed."""
    for name in ("_data", "array", "_array"):
        if (inner := getattr(lazy, name, None)) is not None:
            new = map_stored_array(inner, change) if is_xarray(inner) else change(inner)
            if new is not inner:
                setattr(lazy := copy(lazy), name, new)
            break
    return lazy


def is_xarray(value: object) -> bool:
    return type(value).__module__.startswith("xarray.")


def run_on_zarr_loop(work: Coroutine[object, object, Result]) -> Result:
    """Wait for one of a store's asynchronous methods."""
    try:
        from zarr.core.sync import sync
    except ImportError:
        return asyncio.run_coroutine_threadsafe(work, _observed_loop()).result()
    return sync(work)


def _observed_loop() -> asyncio.AbstractEventLoop:
    """See on which loop zarr calls a store."""
    import zarr
    from zarr.abc.buffer import Buffer

    loops = []

    class Observer(zarr.storage.MemoryStore):
        async def set(self, key: str, value: Buffer, byte_range: tuple[int, int] | None = None) -> None:
            loops.append(asyncio.get_running_loop())

    zarr.create_group(Observer())
    return loops[0]
