"""Run tasks on a Dask cluster, and hand their results back in order."""

import logging
import pickle
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco._support.resources import program_digest
from nemo_reco._support.version import __version__
from nemo_reco.parallel.workers import in_order

_CONNECT_SECONDS = 15
_PATIENCE_SECONDS = 3
_IDLE_SECONDS = 10
"""After this a worker closes a job's files by itself, in case the client was killed."""


class Job(Hashable, Protocol):
    """A small description of the work, from which a worker builds the function that does it."""

    def build(self) -> Callable[[Any], Any]:
        """If the function has a method ``close``, that is called when the job is over."""


def on_cluster(job: Job, tasks: Iterable[Any], address: str) -> Iterator[Any]:
    """Dask gives a lost worker's tasks to the others."""
    call = _checked_call()
    with _connected(address) as client:

        def submit(task: Any) -> _Awaited:
            return _Awaited(client.submit(call, pickle.dumps((_work_on, job, task)), pure=False))

        try:
            yield from in_order(submit, tasks, lambda: 3 * sum(client.nthreads().values()) + 2)
        finally:
            with suppress(OSError, CancelledError):
                client.run(call, pickle.dumps((_dismiss, job)), on_error="ignore")


def release() -> str:
    return f"{__version__} ({program_digest()})"


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            "--scheduler needs Dask", 'Install it: pip install "nemo-reco[dask]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"no Dask scheduler answers at {address} ({error})"
        raise InputError(cause, "Start one with 'dask scheduler', and give its address.") from None
    try:
        with client:
            yield client
    except ImportError as error:
        cure = "Install this very release of nemo-reco, with its extras, for every worker."
        raise InputError(f"a Dask worker cannot be used: {error}", cure) from None
    except KilledWorker:
        cause = "Dask workers keep dying on one chunk; see their logs, and their limit on memory"
        raise ChildProcessError(cause) from None
    except CancelledError:
        raise ConnectionError(f"the Dask scheduler at {address} was lost or restarted") from None


class _Awaited:
    """A future that says so when there is nobody to work on it."""

    def __init__(self, future: Any) -> None:
        self._future = future

    def result(self) -> Any:
        client, has_told = self._future.client, False
        while True:
            with suppress(TimeoutError):
                self._future.exception(timeout=_PATIENCE_SECONDS)
                break
            if not has_told and not client.nthreads():
                has_told, address = True, client.scheduler.address
                logging.getLogger("nemo_reco").warning(
                    "Waiting for workers: the Dask scheduler has none. Start one with "
                    "'dask worker %s'.",
                    address,
                )
        return self._future.result()


def _checked_call() -> Callable[[bytes], Any]:
    """A function that travels by value, so that a worker can run it with any release or none.
    Dask would wait for ever on a task that the scheduler or a worker cannot unpickle."""
    wanted = release()

    def call(request: bytes) -> Any:
        import pickle
        from importlib import import_module

        try:
            package = import_module("nemo_reco")
        except Exception as error:
            raise ImportError(f"it cannot import nemo_reco ({error})") from None
        try:
            found = import_module("nemo_reco.parallel.cluster").release()
        except ImportError as error:
            found = f"{getattr(package, '__version__', 'unknown')} ({error})"
        if found != wanted:
            raise ImportError(f"it has the release of version {found}, and this is {wanted}")
        function, *arguments = pickle.loads(request)
        return function(*arguments)

    return call


class _Guest:
    """A job on this worker. Its files stay open between tasks, and are closed when it ends."""

    def __init__(self, job: Job) -> None:
        self.work, self.n_running = job.build(), 0
        self.timer: threading.Timer | None = None


_guests: dict[Job, _Guest] = {}
_guest_list = threading.Lock()


def _work_on(job: Job, task: Any) -> Any:
    # The client has opened the same inputs, and has told the user.
    warnings.simplefilter("ignore", InputWarning)
    with _guest_list:
        guest = _guests[job] = _guests.get(job) or _Guest(job)
        guest.n_running += 1
    try:
        return guest.work(task)
    except InputError as error:
        place = ", ".join(filter(None, [error.place, "on a Dask worker"]))
        raise InputError(error.cause, error.cure, error.file, place) from None
    finally:
        with _guest_list:
            guest.n_running -= 1
            if guest.timer:
                guest.timer.cancel()
            guest.timer = threading.Timer(_IDLE_SECONDS, _dismiss, [job])
            guest.timer.daemon = True
            guest.timer.start()


def _dismiss(job: Job) -> None:
    with _guest_list:
        if job in _guests and not _guests[job].n_running:
            work = _guests.pop(job).work
            if hasattr(work, "close"):
                work.close()
