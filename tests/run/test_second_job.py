"""A second job on one output is refused while the first is still at work."""

import pytest
from helpers import invoke

import nemo_reco


@pytest.mark.parametrize(
    ("command", "work"),
    [
        ("train nemo -o out.json", "calibration.training.train"),
        ("calibrate events.h5 -o out.json", "calibration.calibrating.calibrate"),
        ("align events.h5 -o out.json", "conditions.aligning.align_inputs"),
        ("demo -o out --overwrite", "cli.demo.write_batches"),
    ],
)
def test_a_second_job_is_refused_at_once(muons, tmp_path, monkeypatch, command, work):
    monkeypatch.chdir(tmp_path)
    nemo_reco.write_events(muons[:3], "events.h5")
    told = []

    def start_another(*_, **__):
        if not told:
            told.append("")
            told.append(invoke(*command.split()).stderr)
        raise nemo_reco.InputError("the work has begun")

    monkeypatch.setattr(f"nemo_reco.{work}", start_another)
    assert "the work has begun" in invoke(*command.split()).stderr
    assert "is writing this output" in told[1]
    assert not list(tmp_path.rglob("*.partial"))
