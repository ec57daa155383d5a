"""From an estimator's parameters to a blank model: the options, the pilot and the search."""
