"""What a model does with some samples (``findings``), the plots of that, and the pieces of a page."""

from ntsdr_scale._runtime.imports import lazy_names

__getattr__ = lazy_names(__name__, {"report.sections": ("write_report",)})  # released under this name too
