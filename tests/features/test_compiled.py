"""Machine code on disk is used only while it is whole and its sources are unchanged."""

import runpy

import numba
import numpy as np
import pytest

from ntsdr_scale.features import compiled
from ntsdr_scale.features.batched_svd import decompose
from ntsdr_scale.features.batched_svd.lanes import aligned_zeros

KERNEL = """
from ntsdr_scale.features.compiled import compiled
if False:
    from ntsdr_scale.inner import (
        direct,
    )

@compiled
def kernel(value):
    return FACTOR * value
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Define the kernel anew, as a new process would, with a constant that its own file does not show."""
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/direct.py").write_text("import ntsdr_scale.inner.indirect")
    (tmp_path / "inner/indirect.py").write_text("FACTOR = 2")
    (tmp_path / "kernel.py").write_text(KERNEL)
    monkeypatch.setattr(compiled, "_PACKAGE", tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(factor):
        compiled._source_stamp.cache_clear()
        return runpy.run_path(str(tmp_path / "kernel.py"), {"FACTOR": factor}, "__main__")["kernel"](1)

    return run


def test_only_a_change_in_an_imported_module_compiles_again(run, tmp_path):
    assert run(2) == 2
    (tmp_path / "inner/unrelated.py").write_text("FACTOR = 3")
    assert run(3) == 2
    (tmp_path / "inner/indirect.py").write_text("FACTOR = 3")
    assert run(3) == 3


@pytest.mark.parametrize("damage", [lambda code: code[:1000], lambda code: code[:900] + bytes(64) + code[964:]])
def test_damaged_code_is_compiled_again_and_then_kept(run, tmp_path, damage):
    run(2)
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert (run(3), run(4)) == (3, 3)


def test_a_terminal_is_told_once_that_code_is_compiled(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    for told in (1, 0):
        compiled._announce.cache_clear()
        run(2)
        assert capsys.readouterr().err.count("Compiling") == told


def test_without_the_compiler_samples_are_still_decomposed(monkeypatch):
    samples = np.random.default_rng(0).normal(size=(5, 4, 3))
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    np.testing.assert_allclose(decompose(samples, 2)[0], np.linalg.svdvals(samples)[:, :2])
    with pytest.raises(ValueError, match="Unset NUMBA_DISABLE_JIT"):
        aligned_zeros((8,), samples.dtype)
