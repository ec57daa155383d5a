"""One HTML page about a model and some samples: a module a section."""

from ntsdr_scale.report.sections.writing import write_report

__all__ = ["write_report"]
