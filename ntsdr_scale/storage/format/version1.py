"""Version 1 of the model and checkpoint formats, and the way from its trees to those of version 2. Never change it."""

from typing import Any

from ntsdr_scale.features.readout import stacked_identities
from ntsdr_scale.storage.format.records import TYPE
from ntsdr_scale.storage.format.schema import mapped

Record = dict[str, Any]

# Each type, with its name in version 2 and its fields.
TYPES = {
    "SavedEstimator": ("estimator", "name params model input_shape feature_names output"),
    "FitState": ("fit_state", "seed settings data scores model"),
    "HeldOut": ("held_out", "losses least_eta transfer"),
    "Model": ("model", "recipe goal head_inputs response_shape settings candidates modes statistics solved"),
    "Goal": ("solve_settings", "form n_components eta epsilon max_iter tol least_penalty"),
    "Recipe": ("recipe", "feature_map response_map solver shifts capacity"),
    "FeatureMap": ("svd_map", "preparation rank sign scaling dtype bases"),
    "Preparation": ("svd_preparation", "sample_shape mean scale mode_maps"),
    "Components": ("svd_components", "strengths directions"),
    "ResponseMap": ("response_map", "mean scale basis"),
    "Basis": ("basis", "kernel landmarks maps"),
    "Kernel": ("kernel", "name gamma symmetric"),
    "HeadInputs": ("head_inputs", "calibration transfer"),
    "Statistics": ("statistics", "n_rows classes sums kept"),
    "Moments": ("moments", "count squared_weights feature_sum response_sum ff fy yy"),
    "SlotSums": ("slot_sums", "products squares response_squares centred resolution"),
    "KeptSamples": ("kept_samples", "components y weights tickets capacity"),
    "Solution": ("solution", "readout functions n_components spectrum rounds ridge_path head"),
    "Readout": ("readout", "feature_map terms slot_means mixing offset gain"),
    "Discriminant": ("discriminant", "weights intercepts"),
    "Link": ("link", "projection offset basis coefficients intercepts bounds"),
}
RENAMED = {
    "HeldOut": {"transfer": "ratios"},
    "HeadInputs": {"transfer": "held_out_ratios"},
    "KeptSamples": {"components": "terms"},
    "Model": {"goal": "solve_settings", "solved": "solution"},
}


def upgraded(node: object) -> Any:
    """Return a tree of version 1 as one of version 2."""
    if not isinstance(node, dict) or TYPE not in node:
        return mapped(upgraded, node)
    kind = node[TYPE]
    name, fields = TYPES[kind]
    record = {TYPE: name} | {RENAMED.get(kind, {}).get(each, each): upgraded(node[each]) for each in fields.split()}
    if kind in _RESHAPERS:
        _RESHAPERS[kind](record)
    return record


def tree_of_pickled(value: object) -> Any:
    """Return the tree of objects that were pickled field by field. Their fields tell their types."""
    if not type(value).__module__.startswith("ntsdr_scale."):
        return mapped(tree_of_pickled, value)
    kind = next(kind for kind, (_, fields) in TYPES.items() if set(fields.split()) == set(vars(value)))
    return {TYPE: kind} | mapped(tree_of_pickled, vars(value))


def _model(model: Record) -> None:
    settings = model.pop("settings")
    del settings["dtype"]
    model["response_settings"] = {name: settings.pop(name) for name in ("n_landmarks_y", "rho_y", "response")}
    if settings["landmarks"] == "given":
        settings["given_landmarks"] = tuple(basis["landmarks"] for basis in model["recipe"]["feature_map"]["bases"])
    model["decomposition"], model["map_settings"] = "svd", {TYPE: "svd_settings"} | settings
    model["origin"] = {TYPE: "origin", "response_shape": model.pop("response_shape"), "axes": model.pop("modes")}


def _recipe(recipe: Record) -> None:
    shifts = recipe.pop("shifts")
    if recipe.pop("solver") == "refined":
        recipe["summation"] = {TYPE: "core_summation", "shift": shifts[0]}
    else:
        recipe["summation"] = {TYPE: "slot_summation", "shifts": shifts}


def _readout(readout: Record) -> None:
    terms, means = readout.pop("terms"), readout.pop("slot_means")
    if terms != "core":
        readout["feature_map"] |= {TYPE: "svd_products", "paired": terms == "paired", "slot_means": means}


def _solution(solution: Record) -> None:
    bases = solution["functions"]
    block_shapes = list(zip(*([each.shape[1] for each in basis["maps"]] for basis in bases), strict=True))
    feature_map = solution["readout"]["feature_map"] | {"bases": bases}
    solution["functions"] = {
        TYPE: "mode_functions",
        "feature_map": feature_map,
        "factors": stacked_identities(block_shapes),
    }


def _fit_state(state: Record) -> None:
    state["decompositions"] = ["svd"]
    state["scores"] = {key.replace("MapSettings(", "SvdSettings("): each for key, each in state["scores"].items()}


_RESHAPERS = {"Model": _model, "Recipe": _recipe, "Readout": _readout, "Solution": _solution, "FitState": _fit_state}
