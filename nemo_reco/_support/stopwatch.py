"""Processor time by stage, for one thread."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

_thread = threading.local()


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = _clock()
        yield
        self.seconds[stage] += _clock() - start


@contextmanager
def off_the_clock() -> Iterator[None]:
    """For compiling, which is not to count as fitting."""
    start = _clock()
    yield
    _thread.idle_s = time.thread_time() - start


def _clock() -> float:
    return time.thread_time() - getattr(_thread, "idle_s", 0.0)
