"""The refined solver: the model of the paper, with the true covariance of the core features."""
