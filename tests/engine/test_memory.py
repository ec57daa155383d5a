"""``plan``, ``memory_limit`` and refusals."""

import json
import re
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import parse_bytes

from ntsdr_scale import StretchedNTSDR, TuckerNTSDR, write_samples
from ntsdr_scale.tuning.memory import TooLargeError
from tests.engine.rigs import watched


@pytest.fixture(autouse=True)
def two_threads():
    with dask.config.set(num_workers=2):
        yield


def never(chunk):
    raise AssertionError("a sample was read")


def unread(folder, n, shape=(28, 28), chunks=None, dtype="u1"):
    chunks = chunks or (max(1, 2**21 // np.prod(shape).item() // np.dtype(dtype).itemsize), *shape)
    zarr.create_array(folder, name="X", shape=(n, *shape), chunks=chunks, dtype=dtype, overwrite=True)
    return watched(folder, never)


def test_the_plan_grows_with_n_in_time_alone(tmp_path):
    model = StretchedNTSDR(tuning=None)
    less, more = (model.plan(unread(tmp_path, n)) for n in (10**8, 10**9))
    assert more.memory == less.memory < 10**9
    assert more.seconds == pytest.approx(10 * less.seconds, rel=0.02)
    assert re.fullmatch(r"1,000,000,000 samples of 28 x 28: about [\d,.]+ s and \d+MB a process, on 2 .*", str(more))


@pytest.mark.parametrize("chunks", [(16, 28, 28), (2000, 28, 28), (50_000, 28, 28), (10**6, 1, 28)])
def test_the_limit_sets_the_blocks_whatever_the_chunks(tmp_path, chunks):
    values = unread(tmp_path, 10**7, chunks=chunks)
    with dask.config.set(num_workers=32):
        free, tight = (StretchedNTSDR(tuning=None, memory_limit=each).plan(values) for each in ("64GB", "520MB"))
    assert tight.memory <= 520e6 < free.memory
    assert tight.threads * tight.task_rows < free.threads * free.task_rows


@pytest.mark.parametrize(
    ("settings", "data", "remedy"),
    [
        ({"core_shape": 100, "tuning": None}, {}, "Lower core_shape, or raise memory_limit"),
        ({"n_landmarks": 6000}, {}, "Lower n_landmarks"),
        ({"solver": "paper", "n_landmarks": 300}, {"shape": (9, 9, 9)}, "(?i:lower) n_landmarks"),
        ({"exact": True}, {}, "Use exact=False"),
        ({"exact": True, "solver": "paper"}, {}, "Use exact=False"),
        ({}, {"chunks": (10**5, 28, 28), "dtype": "f8"}, "smaller chunks"),
        ({}, {"shape": (4000, 4000), "dtype": "f8"}, "smaller samples"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_any_read(tmp_path, settings, data, remedy):
    values, model = unread(tmp_path, 10**5, **data), TuckerNTSDR(memory_limit="1GB", **settings)
    for call in (model.plan, model.fit):
        with pytest.raises(TooLargeError, match=f"memory_limit is 1GB\\..*{remedy}"):
            call(values, np.arange(10**5) % 3)


@pytest.mark.parametrize("limit", ["100MB", "340MB", "1.5GB", "512MiB", "2GiB"])
def test_a_refusal_speaks_in_the_users_units_and_its_figure_suffices(tmp_path, limit):
    values, model = unread(tmp_path, 10**5), TuckerNTSDR(core_shape=60, tuning=None, memory_limit=limit)
    with pytest.raises(TooLargeError, match=f"memory_limit is {limit}\\..*aise memory_limit") as caught:
        model.plan(values)
    needed = re.search(r"needs about (\S+)", str(caught.value))[1]
    assert ("i" in needed) == ("i" in limit)
    assert model.set_params(memory_limit=needed).plan(values).memory <= parse_bytes(needed)


def test_without_a_limit_the_machine_is_the_limit(tmp_path):
    with pytest.raises(TooLargeError, match="this machine has.*exact=False"):
        TuckerNTSDR(exact=True).plan(unread(tmp_path, 10**6))


MEASURE = """
import json, sys, dask
from ntsdr_scale import StretchedNTSDR
dask.config.set(num_workers=2)
model = StretchedNTSDR(tuning=None, random_state=0, memory_limit=sys.argv[2])
planned = model.plan(sys.argv[1]).memory
model.fit(sys.argv[1]).transform(sys.argv[1]).sum().compute()
print(json.dumps([planned, 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_pilot_of_large_samples_stays_within_the_limit_and_near_the_plan(tmp_path):
    values = da.random.default_rng(0).random((140, 512, 512), chunks=(4, 512, 512), dtype="f4")
    path = write_samples(tmp_path / "large", values, np.arange(140) % 2)
    StretchedNTSDR(tuning=None, dtype="float32").fit(values[:8, :64, :64], np.arange(8) % 2)  # compiling needs more
    done = subprocess.run([sys.executable, "-c", MEASURE, path, "700MB"], stdout=subprocess.PIPE, check=True)
    planned, peak = json.loads(done.stdout)
    assert planned / 1.5 < peak <= 700e6
