"""A command's result on standard output: as JSON, or in words."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.cli.messages import printable
from ntsdr_scale.evaluation.wording import SCORE_NAMES, counted, json_values, score_text

Result = dict[str, Any]


def show(result: Result, lines: Callable[[Result], Iterable[str]], as_json: bool) -> None:
    result = {key: hide_secrets(value) if isinstance(value, str) else value for key, value in result.items()}
    if as_json:
        print(json.dumps(json_values(result), indent=2, allow_nan=False), flush=True)
    else:
        print(printable("\n".join(lines(result))), flush=True)


def written_lines(result: Result) -> Iterator[str]:
    each = f" of {counted(result['n_predictors'], 'predictor')}" if "n_predictors" in result else ""
    scores = "".join(
        f", {SCORE_NAMES[name]} {score_text(name, value)}" for name, value in result.get("scores", {}).items()
    )
    caution = " (not held out: the model was fitted on these)" if scores and result.get("fitted_on_these") else ""
    yield f"Wrote {near(result['path'])}: {counted(result['n_samples'], 'sample')}{each}{scores}{caution}"
    if result.get("targets"):
        yield ", ".join(f"{column} is {name}" for column, name in result["targets"].items())
    if result.get("wrong_labels"):
        yield f"Wrote {near(result['wrong_labels'])}: the samples whose label the model doubts most"


def near(path: str) -> str:
    """Shorten a path inside the working directory."""
    return path.removeprefix(os.path.join(os.getcwd(), ""))
