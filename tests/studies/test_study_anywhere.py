"""One seed gives one result wherever a study runs, and whatever interrupts it."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent import futures
from pathlib import Path

import pandas as pd
import pytest

import pmcheck
from models import toenail
from pmcheck import parallel
from pmcheck.studies.studying import load_design

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.processes
ROOT = Path(__file__).parents[2]
DESIGN = """
import os, time
from benchmarks.evidence.designs import alonso

def design(stall=None):
    def pace(fit):
        while stall and os.path.getsize(stall) > 6000:  # hold the study in mid-run until it is stopped
            time.sleep(0.05)
        return {}

    return alonso.table2("lognormal", 4, 100) | {"n_datasets": 60, "random_seed": 5, "extra": pace}
"""


def identical(one, other):
    pd.testing.assert_frame_equal(one.p_values, other.p_values, check_exact=True)
    pd.testing.assert_frame_equal(one.table, other.table, check_exact=True)
    assert one.notes == other.notes


@pytest.fixture(scope="module")
def design_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("design") / "design.py"
    path.write_text(DESIGN)
    return path


@pytest.fixture(scope="module")
def design(design_file):
    return load_design(str(design_file), {})


@pytest.fixture(scope="module")
def serial(design):
    return pmcheck.study(**design, cores=1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_two_cores_and_an_executor_agree_with_one_core(design, serial):
    assert serial.p_values.nunique().min() > 10
    identical(pmcheck.study(**design, cores=2), serial)
    with futures.ThreadPoolExecutor(2) as threads:
        identical(pmcheck.study(**design, executor=threads), serial)


def test_dask_agrees_with_one_core(design, serial, client):
    identical(pmcheck.study(**design, executor=client), serial)


def test_whole_reports_and_faults_on_dask(toenail_fit, client):
    options = {"covariate": "month", "tests": ["slope", "mimt"], "n_datasets": 3, "bootstrap": 3, "random_seed": 1}
    identical(*(pmcheck.study(toenail_fit, "slope", executor=e, cores=1, **options) for e in (client, None)))


def test_a_bootstrap_on_dask(client):
    options = {"tests": ["shape", "gradient", "mimt"], "bootstrap": 19, "random_seed": 1, "cores": 1}
    there, here = (pmcheck.check(toenail.model(), executor=e, **options) for e in (client, None))
    pd.testing.assert_frame_equal(there.table, here.table, check_exact=True)
    pd.testing.assert_frame_equal(there.replicates, here.replicates, check_exact=True)
    assert there.p_value == here.p_value


def test_a_worker_unpickles_the_job_once(client, tmp_path):
    class Job:
        def __setstate__(self, posterior):
            with open(posterior["log"], "a") as log:
                print(os.getpid(), file=log)

        def __call__(self, k):
            return k * k

    job = Job()
    job.log = str(tmp_path / "log")
    assert parallel.run_all(job, 200, "", 1, client, False) == [k * k for k in range(200)]
    loads = Path(job.log).read_text().split()
    assert 1 <= len(loads) == len(set(loads))


def test_an_error_on_a_worker_reaches_the_caller(client):
    with pytest.raises(ZeroDivisionError):
        parallel.run_all(lambda k: 1 / (k - 7), 20, "", 1, client, False)


def test_a_killed_dask_worker_changes_nothing(design, serial, client, tmp_path):
    saved, mark, parent = tmp_path / "study.jsonl", tmp_path / "killed", os.getpid()

    def die_once(fit):
        if os.getpid() != parent and saved.read_text().count("\n") >= 4:
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                return {}
            os.kill(os.getpid(), signal.SIGKILL)
        return {}

    identical(pmcheck.study(**design | {"extra": die_once}, executor=client, save=saved), serial)
    assert mark.exists()


def test_a_dead_local_worker_is_reported():
    parent = os.getpid()
    with pytest.raises(pmcheck.PmcheckError, match="worker process died"):
        parallel.run_all(lambda k: os.getpid() == parent or os._exit(1), 40, "", 2, None, False)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(sys.platform != "linux", reason="it uses process groups")
@pytest.mark.parametrize("how", ["kill", "interrupt"])
def test_a_stopped_study_leaves_no_worker_and_resumes(how, design_file, design, serial, tmp_path):
    saved = tmp_path / "study.jsonl"
    # A shell starts background jobs with SIGINT ignored, which the child would inherit.
    heeding = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    heeding += "runpy.run_module('pmcheck', run_name='__main__')"
    command = ["-c", heeding, "study", design_file, "--set", f"stall={saved}", "--save", saved, "--cores", "2"]
    with subprocess.Popen([sys.executable, *command], cwd=ROOT, stderr=subprocess.PIPE, process_group=0) as process:
        try:
            until(lambda: process.poll() is not None or (saved.exists() and saved.stat().st_size > 6000))
            workers = psutil.Process(process.pid).children()
            with pytest.raises(pmcheck.DataError, match="Another study is writing"):
                pmcheck.study(**design, save=saved)
            if how == "interrupt":
                os.killpg(process.pid, signal.SIGINT)  # as a terminal does
                assert b"Traceback" not in process.communicate(timeout=120)[1]
                assert process.returncode == 130
        finally:
            process.kill()
    assert len(workers) == 2
    until(lambda: all(map(gone, workers)))
    assert 1 < saved.read_text().count('"dataset"') < 60
    identical(pmcheck.study(**design, save=saved, cores=1), serial)
    assert saved.read_text().count('"dataset"') == 60


def test_the_command_line_on_a_scheduler(design_file, serial, client):
    from typer.testing import CliRunner

    from pmcheck.cli import app

    where = ["--scheduler", client.scheduler.address, "--json", "-"]
    with distributed.get_task_stream(client) as tasks:
        result = CliRunner().invoke(app, ["study", str(design_file), *where])
    assert json.loads(result.stdout)["rates"] == serial.to_dict()["rates"]
    assert len(tasks.data) > 2
    with distributed.get_task_stream(client) as tasks:
        model = str(ROOT / "models" / "toenail.py")
        result = CliRunner().invoke(app, ["check", model, "--test", "mimt", "--bootstrap", "9", *where])
    assert json.loads(result.stdout)["bootstrap"]["replicates"] == 9
    assert len(tasks.data) > 2


def test_a_malformed_address_is_refused():
    with pytest.raises(pmcheck.DataError, match="Cannot reach"), parallel.connected("nonsense://127.0.0.1:1"):
        pass
