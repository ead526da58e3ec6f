"""What a default run loads: each large library costs it a good part of a second."""

import re
import subprocess
import sys

import nemo_reco


def test_a_default_run_imports_neither_pandas_nor_jinja(muons, tmp_path):
    nemo_reco.write_events(muons[:40], tmp_path / "events.h5")  # enough for the self-check
    command = [sys.executable, "-X", "importtime", "-m", "nemo_reco", "run", "events.h5"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"import time:.*\| +(\w+)", done.stderr))
    assert {"numba", "h5py"} <= imported
    assert not imported & {"pandas", "jinja2"}
