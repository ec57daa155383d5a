"""TEMPORARY: the earlier names of ``Pass.map``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ntsdr_scale.engine.passes import MappedRows, Pass, concatenate
from ntsdr_scale.sources.values import RangeWatch
from ntsdr_scale.tuning.memory import Workload


@dataclass(frozen=True, eq=False)
class Mapper:
    function: Callable[..., Any]
    template: Any
    feature_map: Any
    watch: RangeWatch

    def __call__(self, batch: Any) -> Any:
        return self.function(batch.X)


class Application(MappedRows[Any]):
    def __init__(self, mapper: Mapper, X: Any, cost: Any, memory_limit: int | None, verbose: bool):
        job = Workload(X, cost, mapper.feature_map.dtype)
        one = Pass("Applying", job, [mapper.feature_map], memory_limit, verbose, value_range=mapper.watch.usual)
        super().__init__(one.map(mapper, mapper.template).source, mapper, concatenate, mapper.template)
