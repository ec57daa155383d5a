import json
import shlex
from types import SimpleNamespace

import numpy as np
import pytest

from ntsdr_scale import write_samples
from ntsdr_scale.cli import run

QUICK = "--tuning none --core-shape 4 --n-landmarks 16 --rank 2"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Synthetic samples of three classes, as stores, with a model."""
    folder, random = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    codes = np.arange(90) % 3
    X = random.normal(size=(90, 5, 4)) + 3 * random.normal(size=(3, 5, 4))[codes]
    y = np.array(["=1+1", "-2", '[bold]a,"b"'])[codes]
    ids = ["@SUM(A1)", "-1.5", "two\nlines", *(f"s{row}" for row in range(3, 90))]
    write_samples(folder / "s.zarr", X, y, ids=ids, groups=np.arange(90) // 9)
    write_samples(folder / "numbers.zarr", X, X[:, 0, :2] - 10)
    write_samples(folder / "unlabelled.zarr", X)
    write_samples(folder / "other.zarr", X[:, :3], y)
    assert run(["fit", str(folder / "s.zarr"), str(folder / "m.zarr"), "--no-score", *QUICK.split()]) == 0
    return SimpleNamespace(folder=folder, X=X, y=y)


@pytest.fixture
def ntsdr(data, tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. DATA stands for the folder of ``data``, and QUICK for a small fit."""
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        capsys.readouterr()
        words = [word.replace("DATA", str(data.folder)) for word in shlex.split(line.replace("QUICK", QUICK))]
        found, (out, err) = run(words), capsys.readouterr()
        assert found == status, err
        return json.loads(out) if "--json" in words and not status else SimpleNamespace(out=out, err=err)

    return call
