"""Run tasks on local cores, and hand their results back in order."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from nemo_reco._support.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]
"""Told how many events are done, and how many there are."""


_CORE_VARIABLES = (
    "PYTHON_CPU_COUNT",  # HTCondor sets it too
    "SLURM_CPUS_PER_TASK",
    "NSLOTS",  # Grid Engine
    "NCPUS",  # PBS
    "LSB_DJOB_NUMPROC",  # LSF
)


def ignore_progress(done: int, total: int) -> None:
    pass


def usable_cores() -> int:
    """Those that a batch system, a container or `taskset` leaves to this process."""
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    stated = (os.environ.get(name, "").strip() for name in _CORE_VARIABLES)
    counts += [int(text) for text in stated if text.isdecimal() and int(text) > 0]
    return min([*counts, *_quota_cores()])


def _quota_cores(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """The quotas of Linux's control groups, versions 2 and 1. A parent's holds for its children."""
    groups = {Path("/")}
    with suppress(OSError):
        groups |= {Path(line.split(":", 2)[-1]) for line in membership.read_text().splitlines()}
    for group in {place for joined in groups for place in (joined, *joined.parents)}:
        for folder, names in [
            (root, ["cpu.max"]),
            (root / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
        ]:
            with suppress(OSError, ValueError):  # no such group, or a quota of "max"
                text = " ".join((folder / group.relative_to("/") / n).read_text() for n in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)


def on_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], jobs: int | None
) -> Iterator[Result]:
    """The kernels release the GIL, so threads use all cores and share one copy of the tables."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs cannot be {jobs}", "Give 1 or more, or leave it out for all cores.")
    threads = jobs or usable_cores()
    pool = ThreadPoolExecutor(threads)
    try:
        yield from in_order(lambda task: pool.submit(work, task), tasks, lambda: 2 * threads + 1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_order(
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
