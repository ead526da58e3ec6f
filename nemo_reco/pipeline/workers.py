"""Run tasks on local threads or on a Dask cluster, and hand their results back in order."""

import os
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from threading import Lock
from typing import Any, Protocol, TypeVar

from nemo_reco._support.errors import InputError, InputWarning

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]
"""Told how many events are done, and how many there are."""

_CONNECT_SECONDS = 15
_building = Lock()


class Job(Hashable, Protocol):
    """A small description of the work, from which a worker builds the function that does it."""

    def build(self) -> Callable[[Any], Any]: ...


def ignore_progress(done: int, total: int) -> None:
    pass


def usable_cores() -> int:
    """Those that a batch system or `taskset` leaves to this process."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], jobs: int | None
) -> Iterator[Result]:
    """The kernels release the GIL, so threads use all cores and share one copy of the tables."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs cannot be {jobs}", "Give 1 or more, or leave it out for all cores.")
    threads = jobs or usable_cores()
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _in_order(lambda task: pool.submit(work, task), tasks, lambda: 2 * threads + 1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def on_cluster(job: Job, tasks: Iterable[Any], address: str) -> Iterator[Any]:
    """Dask gives a lost worker's tasks to the others."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask", 'Install it: pip install "nemo-reco[dask]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"no Dask scheduler answers at {address} ({error})"
        raise InputError(cause, "Start one with 'dask scheduler', and give its address.") from None
    with client:
        yield from _in_order(
            lambda task: client.submit(_work_on, job, task, pure=False),
            tasks,
            lambda: 3 * sum(client.nthreads().values()) + 2,
        )


def _in_order(
    submit: Callable[[Task], Any], tasks: Iterable[Task], window: Callable[[], int]
) -> Iterator[Any]:
    """Only `window` tasks are under way at a time, which bounds the memory."""
    pending: deque[Any] = deque()
    for task in tasks:
        pending.append(submit(task))
        while len(pending) >= window():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _work_on(job: Job, task: Any) -> Any:
    # The client has opened the same inputs, and has told the user.
    warnings.simplefilter("ignore", InputWarning)
    with _building:
        work = _built(job)
    return work(task)


@lru_cache(maxsize=2)
def _built(job: Job) -> Callable[[Any], Any]:
    return job.build()
