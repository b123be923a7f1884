"""Tasks in processes on this machine. loky starts them without running the main script again."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import os
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

import loky
from loky.process_executor import TerminatedWorkerError

from tfhybrid.errors import ComputationError
from tfhybrid.parallel.worker import ATTEMPTS, ONE_THREAD, Parcel, Reply, pack, work

# loky replaces a worker that has grown by 300 MB, as one does by compiling. It would compile again.
_ENVIRONMENT = ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
_started_early: list[loky.ProcessPoolExecutor] = []


@contextlib.contextmanager
def started_early(workers: int) -> Iterator[None]:
    """Have the next `run_locally`'s workers load TensorFlow now, while this process does too."""
    try:
        for _ in range(workers if workers > 1 else 0):
            _started_early.append(_start_worker())
            _submit(_started_early[-1], pack(_load_libraries, ()))
        yield
    finally:
        while _started_early:
            _started_early.pop().shutdown(kill_workers=True)


def _load_libraries() -> None:
    importlib.import_module("tfhybrid.methods.judging")


def run_locally(parcels: Sequence[Parcel], workers: int) -> Generator[tuple[int, Reply]]:
    """Each parcel's index and reply, as they finish.

    Every worker is a pool of its own, since one death takes a whole pool down.
    """
    waiting, deaths = deque(range(len(parcels))), Counter[int]()
    pools = [
        _started_early.pop() if _started_early else _start_worker()
        for _ in range(min(workers, len(parcels)))
    ]
    idle = list(range(len(pools)))
    running: dict[Future[Reply], tuple[int, int]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                index, slot = waiting.popleft(), idle.pop()
                running[_submit(pools[slot], parcels[index])] = index, slot
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, slot = running.pop(future)
                idle.append(slot)
                if not isinstance(future.exception(), TerminatedWorkerError):
                    yield index, future.result()
                    continue
                deaths[index] += 1
                if deaths[index] == ATTEMPTS:
                    raise ComputationError(
                        f"{ATTEMPTS} workers in turn died on the same task, most likely for lack "
                        "of memory. Try fewer `workers=`."
                    )
                pools[slot].shutdown()
                pools[slot] = _start_worker()
                waiting.appendleft(index)
    finally:
        for slot, pool in enumerate(pools):
            pool.shutdown(kill_workers=slot not in idle)


def _submit(pool: loky.ProcessPoolExecutor, parcel: Parcel) -> Future[Reply]:
    try:
        return pool.submit(work, parcel)
    except TerminatedWorkerError as error:  # It died between two tasks.
        failed: Future[Reply] = Future()
        failed.set_exception(error)
        return failed


def _start_worker() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(
        1, initializer=_follow, initargs=(os.getpid(),), env=_ENVIRONMENT
    )


def _follow(parent: int) -> None:
    """Make this worker ignore Ctrl-C, and exit when its parent does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    atexit.register(gc.freeze)  # A last collection among TensorFlow's objects takes seconds.
    if os.name == "posix":  # Elsewhere an orphan keeps its parent's number.
        threading.Thread(target=watch, daemon=True).start()
