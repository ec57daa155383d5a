import dask
import pytest

from tests.engine import rigs


@pytest.fixture(scope="module")
def short_tasks():
    with pytest.MonkeyPatch.context() as patch:
        rigs.shorten_tasks(patch.setattr)
        yield


@pytest.fixture(scope="module")
def fitted(short_tasks):
    """The model of the samples in memory, on one thread, against which every other route is held."""
    with dask.config.set(scheduler="sync"):
        return rigs.small().fit(rigs.X, rigs.y)


@pytest.fixture(scope="module")
def expected(fitted):
    return fitted.transform(rigs.X)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return rigs.write_store(tmp_path_factory.mktemp("samples") / "samples.zarr")
