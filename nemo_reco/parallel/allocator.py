"""Have the C library keep the memory of one chunk for the next."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # glibc's numbers for them
_MOST_KEPT_BYTES = 2**30


def keep_freed_memory() -> None:
    """By default glibc hands each large array back to the system, which clears it anew for the
    next, and every thread has a heap of its own. That costs a run 5% of its time and 100 MB.

    It holds for the whole process, so it is for commands alone. And it does not suit kernels that
    allocate, since they would wait for each other.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        for option, value in [(_TRIM_THRESHOLD, _MOST_KEPT_BYTES), (_MMAP_MAX, 0), (_ARENA_MAX, 1)]:
            mallopt(option, value)
