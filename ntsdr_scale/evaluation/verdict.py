"""A table of scores as JSON values: which few to print, and whether the model is better than chance."""

from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale.evaluation.wording import SCORE_NAMES, json_values, score_text

LEVEL = 0.05
POOLED = ("auc", "balanced_accuracy", "r2")  # the first that exists decides; accuracy would reward a common class
WITHIN_GROUPS = ("auc_within_groups", "pearson_within_groups")
UNEQUAL_CLASSES = 1.25  # the commonest class, over an equal share
MANY_CLASSES = 20


def summarize(scores: pd.DataFrame, permutations: int = 0, *, groups_held_out: bool = True) -> dict[str, Any]:
    """Return a table with a row per metric as JSON values, with the names of those to print, and a verdict.

    The p-values decide where so many ``permutations`` can reach the level, and otherwise the intervals.
    """
    found = {
        "scores": scores["value"].to_dict(),
        "intervals": dict(zip(scores.index, scores[["low", "high"]].to_numpy(), strict=True)),
        "chance": scores["chance"].to_dict(),
    }
    if permutations:
        found["p_values"] = scores["p_value"].to_dict()
    better, verdict = _verdict(scores, 1 / (permutations + 1) <= LEVEL, groups_held_out)
    return json_values(found | {"shown": _shown(scores["chance"]), "better_than_chance": better, "verdict": verdict})


def _shown(chance: pd.Series) -> list[str]:
    names = {"accuracy", "balanced_accuracy", "auc", "r2", "rmse", "mae", "spearman", *WITHIN_GROUPS}
    if "accuracy" in chance:
        equal_share = chance["balanced_accuracy"]
        if chance["accuracy"] > UNEQUAL_CLASSES * equal_share:
            is_detection = equal_share == 0.5 and chance.get("average_precision", 1) < 0.5
            names |= {"average_precision"} if is_detection else {"macro_f1", "kappa"}
        if equal_share <= 1 / MANY_CLASSES:
            names.add("top5_accuracy")
    return [name for name in chance.index if name in names]


def _verdict(scores: pd.DataFrame, by_p_value: bool, groups_held_out: bool) -> tuple[bool | None, str]:
    """Where the response varies within groups, a pooled score also reflects how each group's predictions are offset.

    The score within groups then decides. A model that tells unseen groups apart is better than chance too.
    """
    pooled = next((name for name in POOLED if name in scores.index), None)
    if pooled is None or scores.at[pooled, "chance"] == 1:
        return None, "The scored samples all have one response, so the model cannot be compared with chance."
    within = next((name for name in WITHIN_GROUPS if name in scores.index), None)
    better, reason = _compare(scores.loc[within or pooled], by_p_value)
    if within and not better and groups_held_out:
        between = _compare(scores.loc[pooled], by_p_value=False)
        if between[0]:
            return True, f"The model is better than chance: {between[1]}. That is not shown within the groups."
    if better is None:
        return None, "Too few samples or groups were scored to tell the model from chance."
    verdict = f"The model is {'better than chance' if better else 'no better than chance on this evidence'}: {reason}."
    if within and better and scores.at[pooled, "value"] <= scores.at[pooled, "chance"]:
        value = score_text(pooled, scores.at[pooled, "value"])
        verdict += f" Pooled, its {SCORE_NAMES[pooled]} is only {value}: predictions are not comparable between groups."
    return better, verdict


def _compare(score: pd.Series, by_p_value: bool) -> tuple[bool | None, str]:
    words = SCORE_NAMES[str(score.name)]
    if score["value"] <= score["chance"]:
        return False, f"its {words} is not above that of guessing"
    if by_p_value and not np.isnan(score["p_value"]):
        return bool(score["p_value"] <= LEVEL), f"its {words} has p = {score['p_value']:.2g}"
    if np.isnan(score["low"]):
        return None, ""
    better = bool(score["low"] > score["chance"])
    return better, f"the interval of its {words} " + ("lies above that of guessing" if better else "includes guessing")
