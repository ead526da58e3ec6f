"""The cache of compiled kernels, in a copy of the package whose source can be changed."""

import os
import shutil
import subprocess
import sys

import pytest

from nemo_reco._support.resources import PACKAGE_DIR

SOURCES = {
    "__init__": "",
    "distant": "FIRST = 1",
    "near": "from nemo_reco.toy.distant import FIRST",
    "whole": "SECOND = 2",
    "unrelated": "THIRD = 3",
    "main": """
from nemo_reco.kernels.jit import kernel
from nemo_reco.toy import whole
from nemo_reco.toy.near import FIRST

@kernel
def constants():
    return FIRST, whole.SECOND

print(*constants(), "compiled" if constants.stats.cache_misses else "loaded")
""",
}


@pytest.fixture
def run_with(tmp_path):
    """Writes these modules, and tells what the kernel then returns in a new process."""
    toy = tmp_path / "nemo_reco/toy"
    shutil.copytree(PACKAGE_DIR, toy.parent)
    toy.mkdir()
    # Python's own cache would miss a change within the same second.
    settings = {"NEMO_RECO_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(**sources):
        for name, text in sources.items():
            (toy / f"{name}.py").write_text(text, encoding="utf-8")
        command = [sys.executable, "-m", "nemo_reco.toy.main"]
        told = subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings, text=True)
        return told.strip()

    return run


def test_a_kernel_is_compiled_again_just_when_what_it_imports_changes(run_with):
    assert run_with(**SOURCES) == "1 2 compiled"
    assert run_with(unrelated="THIRD = 30") == "1 2 loaded"
    assert run_with(distant="FIRST = 10") == "10 2 compiled"
    assert run_with(whole="SECOND = 20") == "10 20 compiled"


SHARED_HELPER = """
from importlib import import_module
import numpy as np
from nemo_reco.kernels.jit import compiled, kernel, lean_kernel

@compiled
def last(values):
    return values[1:][-1]

@kernel
def allocating():
    return last(np.ones(3))

@lean_kernel
def lean(values):
    return last(values)

if import_module("nemo_reco.toy.uses").BOTH:  # which the cache does not notice
    allocating()
print(lean(np.arange(3.0)), "compiled" if lean.stats.cache_misses else "loaded")
"""


def test_a_lean_kernel_loads_alone_after_it_shared_a_helper_with_another(run_with):
    assert run_with(__init__="", main=SHARED_HELPER, uses="BOTH = True") == "2.0 compiled"
    assert run_with(uses="BOTH = False") == "2.0 loaded"
