"""A table of scores as JSON values, with a plain word on whether the model beats chance."""

from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale.evaluation.wording import SCORE_NAMES, json_values

LEVEL = 0.05
JUDGED = ("auc", "balanced_accuracy", "r2")  # the first that there is decides; accuracy would reward a common class


def summarise(scores: pd.DataFrame, permutations: int = 0) -> dict[str, Any]:
    """``scores`` has a row a metric. Its p-values decide where so many ``permutations`` can reach the level."""
    found = {
        "scores": scores["value"].to_dict(),
        "intervals": dict(zip(scores.index, scores[["low", "high"]].to_numpy(), strict=True)),
        "chance": scores["chance"].to_dict(),
    }
    if permutations:
        found["p_values"] = scores["p_value"].to_dict()
    better, verdict = _judge(scores, by_p_value=1 / (permutations + 1) <= LEVEL)
    return json_values(found | {"better_than_chance": better, "verdict": verdict})


def _judge(scores: pd.DataFrame, *, by_p_value: bool) -> tuple[bool | None, str]:
    name = next((each for each in JUDGED if each in scores.index), None)
    if name is None or scores.at[name, "chance"] == 1:
        return None, "The scored samples all have one response, so the model cannot be set against chance."
    score, words = scores.loc[name], SCORE_NAMES[name]
    if score["value"] <= score["chance"]:
        better, reason = False, f"its {words} is not above that of guessing"
    elif by_p_value:
        better, reason = bool(score["p_value"] <= LEVEL), f"its {words} has p = {score['p_value']:.2g}"
    elif np.isnan(score["low"]):
        return None, "Too few samples or groups were scored to tell the model from chance."
    else:
        better = bool(score["low"] > score["chance"])
        reason = f"the interval of its {words} " + ("lies above that of guessing" if better else "includes guessing")
    return (
        better,
        f"The model is {'better than chance' if better else 'no better than chance on this evidence'}: {reason}.",
    )
