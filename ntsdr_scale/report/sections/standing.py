"""Which of a model's scores can be believed."""

from dataclasses import dataclass
from typing import Any

from ntsdr_scale.report.findings.survey import ReportData

Summary = dict[str, Any]  # as ``Tally.summary`` gives it
NOT_HELD_OUT = "not held out"


@dataclass(frozen=True)
class ScoreValidity:
    here: Summary | None  # of the report's samples
    held_out: Summary | None  # of the samples that the fit set aside
    fitted_on_these: bool
    as_many: bool  # as it was fitted on: all that gives away the training samples of a model that keeps no marks

    @staticmethod
    def of(survey: ReportData, scored: bool) -> "ScoreValidity":
        model, data = survey.model, survey.data
        held_out = model.held_out_ if model.held_out_ and model.held_out_.get("scores") else None
        here = survey.outcomes.tally.summary() if scored else None
        return ScoreValidity(here, held_out, model.was_fitted_on(data), len(data) == model.n_samples_seen_)

    @property
    def fair(self) -> Summary | None:
        """The scores to go by."""
        doubtful = self.fitted_on_these or self.as_many
        return self.held_out if doubtful or self.here is None else self.here

    @property
    def tag(self) -> str:
        """What marks everything that is measured on the report's samples."""
        return NOT_HELD_OUT if self.fitted_on_these else f"perhaps {NOT_HELD_OUT}" if self.as_many else ""
