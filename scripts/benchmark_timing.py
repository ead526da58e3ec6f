"""How the benchmark takes its measures: of a function, of a command, and of Python's lock."""

import ctypes
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from nemo_reco._support.arrays import Array


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    processor_seconds: float


def seconds_of(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def command(
    *arguments: Any, repeats: int = 1, python: str = sys.executable, **environment: str
) -> Cost:
    """Of the command line."""
    return process(python, "-m", "nemo_reco", *arguments, repeats=repeats, **environment)


def process(python: str, *arguments: Any, repeats: int = 1, **environment: str) -> Cost:
    """Of an interpreter, with its peak memory, in a process of its own."""
    # A small parent, since a child's peak counts the memory of the process that started it.
    parent = "import resource as r, subprocess as s, sys, time; t = time.perf_counter();"
    parent += "s.run(sys.argv[1:], check=True, stdout=s.DEVNULL);"
    parent += "u = r.getrusage(r.RUSAGE_CHILDREN);"
    parent += "print(time.perf_counter() - t, u.ru_maxrss / 1024, u.ru_utime + u.ru_stime)"
    line = [sys.executable, "-c", parent, python, "-P", *map(str, arguments)]
    environment = {**os.environ, "PYTHONWARNINGS": "ignore", **environment}
    outputs = (subprocess.check_output(line, env=environment) for _ in range(repeats))
    return min(Cost(*map(float, output.split())) for output in outputs)


def run(path: Path | None, folder: Path, *options: Any, repeats: int = 1, **keywords: str) -> Cost:
    output = ["-o", folder / "tracks.h5", "--overwrite", "--quiet"]
    return command("run", path, *output, *options, repeats=repeats, **keywords)


def locked_share(work: Callable[[], Any]) -> float:
    """A second core keeps asking who holds the lock. Only Python 3.11 tells another thread."""
    if sys.version_info >= (3, 12):
        return np.nan
    holder = ctypes.CFUNCTYPE(ctypes.c_size_t)(("_PyThreadState_UncheckedGet", ctypes.pythonapi))
    pause = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(("usleep", ctypes.CDLL(None)))

    @numba.njit("float64(boolean[:])", nogil=True)
    def watch(is_done: Array) -> float:
        held, asked = 0, 0
        while not is_done[0]:
            held, asked = held + (holder() != 0), asked + 1
            pause(100)
        return held / asked

    is_done = np.zeros(1, bool)
    with ThreadPoolExecutor(1) as pool:
        share = pool.submit(watch, is_done)
        try:
            work()
        finally:
            is_done[0] = True
    return float(share.result())
