"""TEMPORARY"""

from ntsdr_scale.robust.stage import RobustFilter, fit_robust_filter

OutlierFilter, fit_outlier_filter = RobustFilter, fit_robust_filter
