"""Released modules that have moved. Programs import them, and pickles name their classes."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that is gone, with those that now hold its names.
MOVED = {
    **{
        f"{package}.{name}": f"study.{name}"
        for package in ("analysis", "analysis.study")
        for name in ("baselines", "comparison", "metrics", "simulation")
    },
    **{f"analysis.{name}": "analysis" for name in ("demo", "description", "export", "training", "plots", "study")},
    **{f"analysis.evaluation{name}": "analysis" for name in ("", ".validation")},
    "analysis.evaluation.result": "evaluation.result",
    **{f"analysis.report{name}": "analysis" for name in ("", ".plots")},
    "cluster": "_runtime.cluster",
    "engine.collection": "sources.collection",
    "engine.memory": "tuning.memory",
    "engine.plan": "tuning.plan tuning.memory",
    "estimators.saving": "estimators.loading",
    "features.components": "features.svd.components",
    "features.feature_map": "features.svd.feature_map",
    "features.preparation": "features.svd.components",
    "io": "storage",
    "io.checked": "storage.checked",
    "io.ingest": "ingestion",
    "model.readout": "features.readout",
    "model.recipe": "model.statistics",
    "model.solution": "solvers.solution model.solving",
    "planning": "tuning",
    "planning.memory": "tuning.memory",
    "planning.plan": "tuning.plan",
    "solvers.refined.moments": "solvers.moments",
    "workflows.tables": "workflows.export",
}
RENAMED = {"features.feature_map.FeatureMap": "SvdMap", "model.solution.Goal": "SolveSettings"}
PACKAGE = "ntsdr_scale"


class _MovedModules:
    """Python asks this finder last, so only for a module that does not exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != PACKAGE or inner not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        inner = module.__name__.partition(".")[2]

        def find(name: str) -> object:
            present = RENAMED.get(f"{inner}.{name}", name)
            for home in (import_module(f"{PACKAGE}.{each}") for each in MOVED[inner].split()):
                if not name.startswith("__") and hasattr(home, present):
                    return getattr(home, present)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def keep_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())
