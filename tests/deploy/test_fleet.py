"""Many logs: on Ray as in one process, past a bad file, and on from an interruption."""

import contextlib
import os
import secrets
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from benchmarks.deployment import Process, until
from jaxres.errors import JaxresError
from jaxres.examples import DEMO_LOG, MODELS
from jaxres.runtime.fleet import cluster


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """Four logs with a tag in place of a sensor's name. The second is broken."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXRES_CACHE", str(tmp_path / "cache"))
    header, *rows = DEMO_LOG.read_text().replace("flow_7", "FT7").splitlines()
    paths = [Path(f"{number}.csv") for number in range(4)]
    for number, path in enumerate(paths):
        path.write_text("\n".join([header, *rows[number * 500 :][:40]]))
    paths[1].write_text("time,nothing\n0,1\n")
    return paths


@pytest.fixture(scope="module")
def ray():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "os.fork")  # other tests have started JAX here
        with cluster.connected("local", most_workers=1) as running:
            yield running


def processes_with(marker):
    found = []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with contextlib.suppress(OSError):
            found += [environment] * (marker.encode() in environment.read_bytes())
    return found


def test_an_interrupted_job_goes_on_and_prints_what_one_process_does(cli, logs, tmp_path, ray):
    options = ("diagnose", "fuel", *logs, "--json", "--map", "FT7=flow_7", "--window", 20)
    command = [sys.executable, "-m", "jaxres", *options, "--ray"]
    alone = cli(*options)
    assert (alone.status, len(alone.records)) == (2, 6)

    last = logs[-1].read_text()
    logs[-1].unlink()
    os.mkfifo(logs[-1])  # the job cannot end while this waits for a writer
    marker = secrets.token_hex()
    with Process([*command, "local"], tmp_path / "job.log", {"MARKER": marker}) as job:
        until(lambda: job.check_alive() or job.log.read_text().count('"2.csv"') == 2)
        assert len(processes_with(marker)) > 1
        job.running.terminate()
        assert job.running.wait(120) == 130
    until(lambda: not processes_with(marker), "Ray to end")
    logs[-1].unlink()
    logs[-1].write_text(last)

    address = ray.get_runtime_context().gcs_address
    resumed = subprocess.run([*map(str, command), address], capture_output=True, text=True)
    assert (resumed.returncode, resumed.stdout) == (2, alone.out)
    assert "note: resuming: 2 of 4 logs are already done" in resumed.stderr
    assert alone.err in resumed.stderr
    assert not list((tmp_path / "cache" / "jobs").iterdir())


def test_an_address_with_no_cluster(logs):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        command = [sys.executable, "-m", "jaxres", "diagnose", "fuel", logs[0], "--ray", address]
        ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 1 and ended.stderr.startswith(f"error: --ray {address}: ")


def test_a_kept_result_is_used_only_while_it_holds(cli, logs):
    model = Path("model.toml")
    model.write_text(MODELS["fuel"].read_text())

    def reused(*options):
        outcome = cli("diagnose", model, *logs, "--resume", "kept", *options)
        assert outcome.out == cli("diagnose", model, *logs, *options).out
        return int(outcome.err.split()[2]) if "resuming" in outcome.err else 0

    assert [reused(), reused()] == [0, 3]
    logs[0].write_text(logs[2].read_text())
    assert reused() == 2
    for result in Path("kept").glob("*/*.json"):
        result.write_text("{")
    assert [reused(), reused("--json"), reused("--map", "FT7=flow_7")] == [0, 0, 0]
    model.write_text(model.read_text() + "\n")
    assert reused() == 0


def test_workers_prepare_once_and_outlive_one_another(tmp_path, ray):
    def prepare():
        with (tmp_path / "prepared").open("a") as record:
            print(os.getpid(), file=record)

        def work(item):
            if item == "fatal":
                os._exit(1)
            return 1 / item

        return work

    def unable():
        raise JaxresError("no such model")

    (node,) = ray.nodes()
    assert node["NodeManagerAddress"] == "127.0.0.1"
    assert "dashboard" not in ray._private.worker.global_worker.node.all_processes
    results = dict(cluster.spread(ray, prepare, dict(enumerate([1, 2, 0, 4]))))
    assert len((tmp_path / "prepared").read_text().split()) == 1
    results |= dict(cluster.spread(ray, prepare, {4: "fatal", 5: 5}))
    with pytest.raises(JaxresError, match="cannot start: no such model"):
        list(cluster.spread(ray, unable, {0: 1}))
    assert [results[key] for key in (0, 1, 3, 5)] == [1, 0.5, 0.25, 0.2]
    assert "ZeroDivisionError" in str(results[2]) and "worker was lost" in str(results[4])
