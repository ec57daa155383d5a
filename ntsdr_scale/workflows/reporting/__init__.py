"""One HTML page about a model and some samples: a module a section."""

from ntsdr_scale.workflows.reporting.writing import write_report

__all__ = ["write_report"]
