"""What dask and distributed have no public name for: the inside of a graph, and of a worker."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    import dask.array as da
    from dask.highlevelgraph import Layer
    from distributed import Worker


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
            return node | news if (news := _differing(node, changed)) else node
        return change(node)

    def changed_layer(layer: "Layer") -> "Layer":
        if isinstance(layer, MaterializedLayer) and (news := _differing(layer, changed)):
            return MaterializedLayer({**layer, **news}, layer.annotations)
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


def is_plain_from_zarr(array: "da.Array") -> bool:
    """Say whether nothing was done to the result of ``from_zarr``. If dask renames it, its own graph is used."""
    return array.name.startswith("from-zarr-")


def is_cancelled(worker: "Worker", key: object) -> bool:
    """Say whether nobody waits for a running task any more. If the worker does not tell, the task runs to its end."""
    try:
        return worker.state.tasks[key].state == "cancelled"  # type: ignore[index]
    except (AttributeError, KeyError):
        return False


def _differing(mapping: Mapping, change: Callable) -> dict:
    return {key: new for key, old in mapping.items() if (new := change(old)) is not old}
