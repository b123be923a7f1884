"""Tasks on a Dask cluster. No other module touches Dask."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from tfhybrid.errors import ComputationError, InputError, warn
from tfhybrid.parallel.worker import Parcel, Reply, work

SECONDS_TO_CONNECT = 10
SECONDS_FOR_A_WORKER = 30


def connect(address: str) -> Any:
    """A client of the scheduler, to be used in a `with` statement."""
    try:
        import distributed
    except ImportError:
        raise InputError("`scheduler=` needs Dask: pip install 'tfhybrid[dask]'.") from None
    try:
        return distributed.Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Give `scheduler=` the address that it "
            "printed, such as tcp://HOST:8786, or use `workers=` on this machine."
        ) from None


def run_on_cluster(parcels: Sequence[Parcel], address: str) -> Generator[tuple[int, Reply]]:
    """Each parcel's index and reply, as they finish. Dask reruns the task of a lost worker."""
    with connect(address) as client:
        import distributed

        try:
            client.wait_for_workers(1, timeout=SECONDS_FOR_A_WORKER)
        except TimeoutError:
            warn(f"The scheduler at {address} has no workers yet. Waiting for one.")
        futures = {client.submit(work, parcel, pure=False): i for i, parcel in enumerate(parcels)}
        for future in distributed.as_completed(futures, loop=client.loop):
            reply = _fetch(future, address)
            index = futures[future]
            future.release()  # Or Dask would compute it again when its worker goes.
            yield index, reply


def _fetch(future: Any, address: str) -> Reply:
    import distributed

    try:
        return future.result()
    except distributed.KilledWorker:
        raise ComputationError(
            "Several workers in turn died on the same task. Give them more memory or time."
        ) from None
    except CancelledError:
        raise ComputationError(
            f"The scheduler at {address} went away or dropped the work. What had finished is kept: "
            "go on with `tfhybrid resume DIR` and `scheduler=ADDRESS`."
        ) from None
    except ModuleNotFoundError as error:
        raise InputError(
            f"A worker lacks the module {error.name}. Start the workers from the same environment."
        ) from None
