"""The function behind each command, on the estimators' public methods alone."""
