"""Released modules that have moved. Programs import them, and pickles name their classes."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that is gone, with those that now hold its names.
MOVED = {
    **{f"analysis.{name}": f"analysis.study.{name}" for name in ("baselines", "comparison", "metrics", "simulation")},
    **{f"analysis.{name}": f"workflows.{name}" for name in ("demo", "description", "export", "training")},
    "analysis.plots": "analysis",
    "engine.collection": "sources.collection",
    "engine.memory": "planning.memory",
    "engine.plan": "planning.plan planning.memory",
    "estimators.saving": "estimators.loading",
    "features.components": "features.svd.components",
    "features.feature_map": "features.svd.feature_map",
    "features.preparation": "features.svd.preparation",
    "model.readout": "features.readout",
    "model.solution": "solvers.solution model.solving",
    "solvers.refined.moments": "solvers.regression.moments",
}
RENAMED = {"features.feature_map.FeatureMap": "SvdMap", "model.solution.Goal": "SolveSettings"}


class _MovedModules:
    """Python asks this finder last, so only for a module that does not exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and inner in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        inner = module.__name__.partition(".")[2]

        def find(name: str) -> object:
            present = RENAMED.get(f"{inner}.{name}", name)
            for home in (import_module(f"{__package__}.{each}") for each in MOVED[inner].split()):
                if not name.startswith("__") and hasattr(home, present):
                    return getattr(home, present)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def keep_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())
