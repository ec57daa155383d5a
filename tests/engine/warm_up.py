"""The fork server imports this, so that its children start with the libraries and the compiled code loaded."""

import dask

from tests.engine.rigs import X, small, y

with dask.config.set(scheduler="sync"):  # no thread may be running when the server forks
    small().fit(X[:100], y[:100]).transform(X[:100], lazy=True).compute()
