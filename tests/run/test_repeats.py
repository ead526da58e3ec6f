"""No event is counted twice unless the user insists, and no part of a job array is lost."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import invoke, shuffled

import nemo_reco
from nemo_reco import InputError
from nemo_reco.tables.fingerprints import fingerprints

pytestmark = pytest.mark.usefixtures("no_figures")


def recorded(events):
    """At 1 Hz. All such samples have the same ids and dates."""
    row = np.arange(len(events))
    table = {"event_id": row, "utc_s": 1_800_000_000 + row, "utc_ns": 0 * row}
    return replace(events, metadata={}, truth={}, losses={}, table=table)


@pytest.fixture
def run(muons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    nemo_reco.write_events(events := recorded(muons[:20]), "in/a.h5")
    return events


def write_table(events, path):
    """With other ids, another clock, no dates or charges, and rounded times."""
    events = shuffled(events)
    hits = {"event_id": 500 + events.event_id.repeat(events.n_hits), "time": events.time + 1234.5}
    hits["pmt_id"] = events.detector.pmt_id[events.pmt]
    pd.DataFrame(hits).to_csv(path, index=False, float_format="%.2f")


@pytest.mark.parametrize("kind", ["copy", "link", "table", "end"])
def test_a_copy_is_refused_unless_the_user_insists(run, kind):
    {
        "copy": lambda: shutil.copy("in/a.h5", "in/b.h5"),
        "link": lambda: Path("in/b.h5").symlink_to("a.h5"),
        "table": lambda: write_table(run, "in/b.h5"),
        "end": lambda: nemo_reco.write_events(run[18:], "in/b.h5"),
    }[kind]()
    command = ["run", "in", "--geometry", "nemo", "-o", "out.h5"]
    refused = invoke(*command)
    assert refused.exit_code == 2 and not Path("out.h5").exists()
    for word in ("twice", "in/a.h5", "in/b.h5", "--allow-repeats"):
        assert word in refused.stderr
    assert invoke(*command, "--allow-repeats").exit_code == 0
    assert nemo_reco.export_table("out.h5", "out.csv") == (22 if kind == "end" else 40)


def test_nothing_pools_a_copy(run):
    write_table(run[5:], "b.csv")
    invoke("run", "in/a.h5", "-o", "a.reco.h5")
    invoke("run", "b.csv", "--geometry", "nemo")
    results, hits = ["a.reco.h5", "b.reco.h5"], ["in/a.h5", "b.csv", "--geometry", "nemo"]
    for command in [
        ["merge", *results, "-o", "out.h5"],
        ["study", *results, "-o", "out"],
        ["export", *results, "-o", "out.csv"],
        ["align", *hits, "-o", "out.json"],
        ["calibrate", *hits, "--no-truth", "-o", "out.json"],
    ]:
        refused = invoke(*command)
        assert (refused.exit_code, "there twice" in refused.stderr) == (2, True), command
    assert not [path for path in Path().glob("out*") if path.is_file()]
    assert invoke("merge", *results, "-o", "out.h5", "--allow-repeats").exit_code == 0
    shutil.copy("in/a.h5", "in/b.h5")
    with pytest.raises(InputError, match="20 events are there twice"):
        nemo_reco.read_events("in")
    with pytest.raises(InputError, match="20 events are there twice"):
        nemo_reco.reconstruct(run[np.arange(40) // 2])


def test_one_seed_twice_is_refused_and_another_is_not():
    source = {"source": {"kind": "neutrinos"}}
    one, again, other = (
        nemo_reco.simulate(count, seed=seed, settings=source)
        for count, seed in [(10, 1), (6, 1), (10, 2)]
    )
    with pytest.raises(InputError, match=r"6 events are there twice.*--seed"):
        nemo_reco.event_rates([nemo_reco.reconstruct(one), again], "prompt")
    assert len(nemo_reco.event_rates([one, other], "prompt")) == 20


def test_other_events_with_the_same_name_ids_and_dates_are_pooled(run, muons):
    Path("other").mkdir()
    nemo_reco.write_events(recorded(muons[20:40]), "other/a.h5")
    assert invoke("run", "in", "other", "-o", "both.h5").exit_code == 0
    nemo_reco.export_table("both.h5", "both.csv")
    assert set(pd.read_csv("both.csv")["input_file"]) == {"in/a.h5", "other/a.h5"}
    for folder in ("in", "other"):
        invoke("run", folder)
    assert invoke("merge", "*.reco.h5", "-o", "merged.h5").exit_code == 0
    assert invoke("study", "*.reco.h5", "-o", "report").exit_code == 0


def test_fingerprints_tell_faint_events_apart(nemo):
    rng, count = np.random.default_rng(1), 200_000
    event_id = np.arange(count).repeat(8)
    time_ns, pmt_id = rng.integers(300, size=len(event_id)), rng.integers(144, size=len(event_id))
    events = nemo_reco.events_from_arrays(event_id, time_ns, pmt_id=pmt_id, detector=nemo)
    assert len(np.unique(fingerprints(events))) == count


def test_a_missing_part_is_refused_unless_the_user_insists(run):
    for first in (0, 14):
        invoke("run", "in", "--first-event", first, "--max-events", 7, "-o", f"part{first}.h5")
    refused = invoke("merge", "part*.h5", "-o", "all.h5")
    assert refused.exit_code == 2 and not Path("all.h5").exists()
    assert "7 events, the first in row 7" in refused.stderr and "--allow-gaps" in refused.stderr
    assert invoke("merge", "part*.h5", "-o", "all.h5", "--allow-gaps").exit_code == 0
