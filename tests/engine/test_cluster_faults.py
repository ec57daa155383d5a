"""Clusters that begin with no worker, or lose their scheduler."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from ntsdr_scale.tuning import memory as layout
from tests.engine import rigs
from tests.engine.rigs import X, assert_same, small, wait_until

pytestmark = pytest.mark.usefixtures("short_tasks")


def test_an_empty_cluster_is_asked_for_workers_by_a_checkpointed_fit(store, expected, tmp_path, monkeypatch):
    """dask assumes half a second for a task that it has not timed, and wants to finish in five."""
    monkeypatch.setattr(layout, "BATCH_ROWS", 32)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        rigs.forked_workers(),
        ThreadPoolExecutor(1) as user,
        LocalCluster(n_workers=0, **loopback) as cluster,
        Client(cluster) as client,
    ):
        fit = user.submit(small().fit, store, checkpoint=tmp_path / "c")
        wait_until(lambda: fit.done() or client.sync(client.scheduler.adaptive_target) >= 5)
        cluster.scale(1)
        model = fit.result(rigs.PATIENCE)
    assert_same(model.transform(X), expected)


def test_a_lost_scheduler_is_one_error_and_the_checkpoint_goes_on(store, expected, tmp_path):
    command = [sys.executable, "-m", "dask", "scheduler", "--host", "127.0.0.1", "--port", "0", "--no-dashboard"]
    with subprocess.Popen([*command, "--dashboard-address", "127.0.0.1:0"], stderr=subprocess.PIPE, text=True) as run:
        try:
            address = next(line for line in run.stderr if "Scheduler at:" in line).split()[-1]
            with ThreadPoolExecutor(1) as user, Client(address, timeout=3) as client:
                fit = user.submit(small().fit, store, checkpoint=tmp_path / "c")
                wait_until(lambda: fit.done() or client.futures)
                run.kill()
                with pytest.raises(ConnectionError, match="scheduler was lost.*checkpoint"):
                    fit.result(rigs.PATIENCE)
        finally:
            run.kill()
    assert_same(small().fit(store, checkpoint=tmp_path / "c").transform(X), expected)
