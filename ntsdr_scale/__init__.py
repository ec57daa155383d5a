"""Supervised nonlinear dimension reduction of matrices and tensors, at scale."""

__version__ = "0.1.0"
