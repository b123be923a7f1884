"""Tasks in real processes and on a real Dask cluster. Only the slow tests load TensorFlow there."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import psutil
import pytest
import xarray as xr

import tfhybrid
from tfhybrid.errors import ComputationError, HybridWarning, InputError
from tfhybrid.parallel import cluster, worker
from tfhybrid.parallel.tasks import run_tasks

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def square(folder, number, fatal=None):
    """Notes each attempt. The first attempt at `fatal` kills its worker."""
    log = Path(folder, str(number))
    first = not log.exists()
    with log.open("a") as file:
        print(os.getpid(), file=file)
    if first and number == fatal:
        time.sleep(1)  # So that the worker's earlier results have been fetched.
        os.kill(os.getpid(), signal.SIGKILL)
    return number**2


def attempts(folder, count):
    return [len(Path(folder, str(number)).read_text().split()) for number in range(count)]


def fail(kind):
    raise kind("the reason")


@contextlib.contextmanager
def dask_cluster(folder):
    """A scheduler and two workers on the loopback interface. Yields its address and the workers."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"dashboard": False}, local_directory=folder, **options
    ) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={folder}"]
        workers = [subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) for _ in "ab"]
        try:
            wait_until(lambda: len(local.scheduler.workers) == 2)
            yield local.scheduler_address, workers
        finally:
            for process in workers:
                process.kill()
                process.wait()


@pytest.mark.parametrize("workers", [1, 2])
def test_results_come_in_the_order_of_the_tasks(tmp_path, workers):
    seen = {}
    tasks = [(tmp_path, number) for number in range(6)]
    results = run_tasks(square, tasks, workers, on_done=seen.__setitem__)
    assert results == [0, 1, 4, 9, 16, 25]
    assert seen == dict(enumerate(results))
    processes = {int(log.read_text()) for log in tmp_path.iterdir()}
    assert len(processes) == workers
    assert (os.getpid() in processes) == (workers == 1)


def grow():
    """Keeps 400 MB more for the life of the process, as compiling does."""
    sys.__dict__.setdefault("ballast", []).append(np.ones(50_000_000))
    time.sleep(1.1)  # loky looks at the memory once a second.
    return os.getpid()


def test_a_worker_that_grows_is_kept():
    assert len(set(run_tasks(grow, [()] * 6, workers=2))) == 2


def test_only_the_task_of_a_killed_worker_is_run_again(tmp_path):
    results = run_tasks(square, [(tmp_path, number, 3) for number in range(6)], workers=2)
    assert results == [0, 1, 4, 9, 16, 25]
    assert attempts(tmp_path, 6) == [1, 1, 1, 2, 1, 1]


def test_a_task_that_kills_every_worker_is_given_up():
    with pytest.raises(ComputationError, match="fewer `workers=`"):
        run_tasks(lambda fatal: fatal and os._exit(1), [(True,), (False,)], workers=2)


@pytest.mark.parametrize("kind", [InputError, ComputationError])
def test_an_error_comes_back_as_itself_and_stops_the_rest(kind):
    with pytest.raises(kind) as caught:
        run_tasks(lambda bad: fail(kind) if bad else time.sleep(3600), [(0,), (1,)], workers=2)
    assert str(caught.value) == "the reason"


def test_warnings_come_back():
    with pytest.warns(HybridWarning) as caught:
        run_tasks(warnings.warn, [("one", HybridWarning), ("two", HybridWarning)], workers=2)
    assert {str(warning.message) for warning in caught} == {"one", "two"}


SCRIPT = """
import os, pathlib, sys, time
from tfhybrid.compiling import compile_cache
from tfhybrid.parallel.tasks import run_tasks

print("started", flush=True)
compile_cache.enable()

def linger():
    from tfhybrid.compiling import compile_cache
    facts = compile_cache.is_enabled(), os.environ["TF_NUM_INTRAOP_THREADS"]
    pathlib.Path("part" + str(os.getpid())).write_text(repr(facts))
    os.rename("part" + str(os.getpid()), f"{os.getpid()}.pid")
    time.sleep(3600)

run_tasks(linger, [(), ()], workers=2)
"""


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_the_workers_of_an_unguarded_script_end_with_it(tmp_path, stop):
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    (tmp_path / "script.py").write_text(prelude + SCRIPT)
    environment = os.environ | {"TFHYBRID_CACHE": str(tmp_path / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, **pipes
    ) as parent:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        finally:
            parent.send_signal(stop)
        for note in tmp_path.glob("*.pid"):
            assert note.read_text() == "(True, '1')"
            wait_until(lambda note=note: has_ended(int(note.stem)))
        assert parent.stdout.read() == "started\n"


def test_dask_survives_a_killed_worker_and_returns_errors(tmp_path):
    with dask_cluster(tmp_path) as (address, workers):
        results = run_tasks(square, [(tmp_path, n, 5) for n in range(8)], scheduler=address)
        assert results == [number**2 for number in range(8)]
        assert attempts(tmp_path, 8) == [1, 1, 1, 1, 1, 2, 1, 1]
        assert {process.poll() for process in workers} == {None, -signal.SIGKILL}
        with pytest.raises(InputError, match="the reason"):
            run_tasks(fail, [(InputError,)], scheduler=address)


def test_a_scheduler_that_is_not_there(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            run_tasks(abs, [(1,)], scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_dask_that_is_not_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"tfhybrid\[dask\]"):
        run_tasks(abs, [(1,)], scheduler="unused")


def test_a_worker_of_another_version_refuses():
    with pytest.raises(InputError, match="same environment"):
        worker.work(worker.pack(abs, (1,))._replace(version="0.0.0"))


def test_a_model_file_travels_with_the_modules_beside_it(tmp_path, monkeypatch):
    from tfhybrid.usercode import user_code

    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(user_code, "_modules", {})
    (tmp_path / "travelling_rates.py").write_text("RATE = 7")
    (tmp_path / "mine.py").write_text("from travelling_rates import RATE\nrate = 2 * RATE")
    spec = f"{tmp_path / 'mine.py'}:rate"
    assert user_code.load_object(spec) == 14
    files = user_code.loaded_files()
    for file in tmp_path.glob("*.py"):
        file.unlink()
    del sys.modules["travelling_rates"]
    user_code.receive_files(files)
    assert user_code.load_object(spec) == 14


MODEL = """
import os, pathlib, signal
import tensorflow as tf

fuse = pathlib.Path({fuse!r})
if os.getpid() != {parent} and fuse.exists():
    fuse.unlink()
    os.kill(os.getpid(), signal.SIGKILL)

def ring(x):
    padded = tf.concat([x[..., -2:], x, x[..., :1]], -1)
    return padded[..., 1:-2] * (padded[..., 3:] - padded[..., :-3]) - x + 7
"""


@pytest.mark.slow
def test_learning_on_dask_with_a_killed_worker_equals_learning_here(tmp_path):
    fuse, model = tmp_path / "fuse", tmp_path / "mine.py"
    fuse.touch()
    model.write_text(MODEL.format(fuse=str(fuse), parent=os.getpid()))
    tfhybrid.simulate(model="lorenz96", times=96, obs_std=1, seed=1, out=tmp_path / "obs.nc")
    settings = {"model": f"{model}:ring", "dt": 0.05, "obs_std": 1, "members": 4}
    settings |= {"network": "cnn-c", "minimiser": "lean-lbfgs", "progress": False}
    with dask_cluster(tmp_path) as (address, workers):
        tfhybrid.learn(tmp_path / "obs.nc", out=tmp_path / "dask", scheduler=address, **settings)
        assert -signal.SIGKILL in {process.poll() for process in workers}
    tfhybrid.learn(tmp_path / "obs.nc", out=tmp_path / "here", **settings)
    there, here = (xr.load_dataset(tmp_path / name / "analysis.nc") for name in ("dask", "here"))
    assert there.sizes["member"] == 4
    np.testing.assert_array_equal(there["analysis"], here["analysis"])
