"""Threads, caches and cores, as shared machines have them."""

import os
import subprocess
import sys

import pytest

from nemo_reco.parallel import workers

KERNEL = """
from nemo_reco.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def first(pair):
    return pair.a
"""
# One thread is held while it looks up an argument's type, until the other has added to the table
# of types as a compilation does, or has clearly been made to wait.
RACE = """
import collections, threading
from concurrent.futures import ThreadPoolExecutor
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.typeof import typeof_impl
from kernels import first

class Meddling(type):
    def __subclasscheck__(cls, other):
        if other is Pair and not is_looking.is_set():
            is_looking.set()
            has_compiled.wait(1.5)
        return False

def compile_meanwhile():
    is_looking.wait()
    with global_compiler_lock:
        typeof_impl.register(type("Late", (), {}))(lambda value, context: None)
    has_compiled.set()

is_looking, has_compiled = threading.Event(), threading.Event()
Pair = collections.namedtuple("Pair", "a b")
typeof_impl.register(Meddling("Slow", (), {}))(lambda value, context: None)
with ThreadPoolExecutor(2) as pool:
    pool.submit(compile_meanwhile)
    print(pool.submit(first, Pair(3.0, 4.0)).result())
"""


@pytest.fixture
def python(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNEL)

    def run(script="from kernels import *; print(double(2), double(0.5))", **variables):
        variables = os.environ | {"NEMO_RECO_CACHE": "cache", "TMPDIR": str(tmp_path)} | variables
        return subprocess.run(
            [sys.executable, "-Bc", script],
            cwd=tmp_path,
            env=variables,
            capture_output=True,
            text=True,
        )

    return run


def test_a_kernel_is_first_called_while_another_thread_compiles(python):
    result = python(RACE)
    assert result.stdout == "3.0\n", result.stderr


def test_a_damaged_cache_is_mended_and_each_processor_has_its_own(python, tmp_path):
    python()
    cut_short, flipped = (tmp_path / "cache").rglob("*.nbc")
    cut_short.write_bytes(b"")
    flipped.write_bytes(flipped.read_bytes().replace(b"ELF", b"ORC"))
    assert python().stdout == "4 1.0\n"
    counting = "from kernels import *; double(2), double(.5); print(len(double.stats.cache_hits))"
    assert python(counting).stdout == "2\n"
    assert python(counting, NUMBA_CPU_NAME="generic").stdout == "0\n"
    assert len(list((tmp_path / "cache/kernels").iterdir())) == 2


@pytest.mark.parametrize("fault", ["no folder", "full"])
def test_a_cache_that_cannot_be_written_gives_one_warning(python, tmp_path, fault):
    full = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (99, 99));" * (fault == "full")
    script = f"from kernels import *; {full} print(double(2), double(0.5))"
    result = python(script, NEMO_RECO_CACHE="cache" if full else "kernels.py/cache")
    assert (result.stdout, result.stderr.count("NEMO_RECO_CACHE")) == ("4 1.0\n", 1)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["kernels.py"]


@pytest.mark.parametrize("variable", ["SLURM_CPUS_PER_TASK", "PYTHON_CPU_COUNT"])
def test_a_batch_systems_count_of_cores_is_obeyed(monkeypatch, variable):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setenv(variable, "1")
    assert workers.usable_cores() == 1


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"job/step/cpu.max": "max 100000", "job/cpu.max": "150000 100000"}, [2]),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, [1]),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_control_groups_quota_is_found(tmp_path, files, cores):
    for name, text in (files | {"own": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(workers._quota_cores(tmp_path, tmp_path / "own")) == cores
