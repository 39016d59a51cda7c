"""A real scheduler and two workers on loopback, each in a folder of its own."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import distributed
import pytest
import xarray as xr

import rfso_opt as ro
from rfso_opt.study import _engine
from tests.helpers import wait_until


@pytest.fixture
def cluster(tmp_path):
    processes = []

    def dask(*arguments):
        (folder := tmp_path / f"node{len(processes)}").mkdir()
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *common]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        contact = tmp_path / "scheduler.json"
        dask("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), processes[0])
        address = json.loads(contact.read_text())["address"]
        for _ in range(2):
            dask("worker", address, "--nthreads", "1", "--no-nanny")
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_results_and_survives_a_lost_worker(cluster, tmp_path):
    address, workers = cluster
    spec = {"instances": 40, "blocks": 16, "draw": {"distance_m": [900, 2000]}}
    assert ro.export(spec, tmp_path / "far", scheduler=address) == ro.export(
        spec, tmp_path / "near"
    )
    options = {"blocks": [20, 40], "replications": 3, "reference_blocks": 1000}
    xr.testing.assert_identical(
        ro.gaps("queue", scheduler=address, **options), ro.gaps("queue", **options)
    )

    study = {
        "blocks": 6000,
        "sweep": {"distance_m": list(range(1000, 2000, 50)), "weather": ["haze", "light_fog"]},
    }
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(ro.sweep, study, tmp_path / "s.nc", scheduler=address)
        wait_until(
            lambda: running.done() or len(list(tmp_path.glob("s.nc.work/*/[0-9]*.npz"))) >= 4
        )
        workers[0].kill()
        assert not running.done()
        xr.testing.assert_identical(running.result(timeout=120), ro.sweep(study))


def test_an_absent_scheduler_is_an_input_error(monkeypatch, cluster):
    address, _ = cluster
    with distributed.Client(address, set_as_default=False) as client:
        client.shutdown()
    monkeypatch.setattr(_engine, "_CONNECT_SECONDS", 1)
    with pytest.raises(ro.InputError, match="cannot reach"):
        ro.sweep({"blocks": 10}, scheduler=address)
