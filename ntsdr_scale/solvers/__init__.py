"""Mergeable statistics and the solvers that run on them. Arrays in, arrays out."""
