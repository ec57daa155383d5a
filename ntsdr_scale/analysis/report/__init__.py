"""The plots, and the page that gathers them."""

from ntsdr_scale.lazy_names import lazy_names

__getattr__ = lazy_names(__name__, {"workflows.reporting": ("write_report",)})  # released under this name too
