import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nemo_reco._support.errors import InputError
from nemo_reco.io.events.registry import read_events

HEADER = "start_run: 2\ncut_nu: 0.100E+09-0.100E+01\ncoord_origin: 1 2 400.5\nend_event:\n"
EVENT = """start_event: 13 1
track_in: 1 0 0 0 0 0 1 900 0 13 0
track_in: 2 3 4-5 0.6 0 0.8 0.899D+02 7 5 334.4
hit: 1 10 1.0 3.0 5 1 1 3.0
hit_raw: 1 17 1.5 -4199.5
unknown_tag: anything
hit_raw: 2 61 0.8756E+00 2944.25 extra
end_event:
"""


def read(folder, content, detector, encoding="utf-8"):
    (folder / "events").write_bytes(content.encode(encoding))
    return read_events(folder / "events", detector)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str.upper, "utf-16"),
        (lambda text: "Données\n\n" + text.replace("\n", "\r\n\r\n"), "cp1252"),
        (lambda text: text.replace(".", ",").replace(" ", ";"), "utf-8-sig"),
    ],
)
def test_event(tmp_path, nemo, change, encoding):
    events = read(tmp_path, change(HEADER + EVENT), nemo, encoding)
    assert (events.event_id.tolist(), events.table["run_id"].tolist()) == ([13], [2])
    assert (events.pmt.tolist(), events.time.tolist()) == ([17, 61], [-4199.5, 2944.25])
    assert events.charge == pytest.approx([1.5, 0.8756])
    # Beside a type 5, the type 13 is GEANT3's neutron.
    truth = [events.truth[name][0] for name in ("pos_x", "pos_z", "energy", "time", "n_muons")]
    assert truth == [4, 395.5, 89.9, 7, 1]


def test_pdg_types(tmp_path, nemo):
    truth = read(tmp_path, HEADER + EVENT.replace("7 5 334", "7 -13 334"), nemo).truth
    assert (truth["energy"][0], truth["n_muons"][0]) == (900, 2)


hits = st.lists(st.tuples(st.integers(0, 5831), st.floats(-1e11, 1e11)), max_size=7)


@given(events=st.lists(st.tuples(st.integers(0, 10**9), hits), max_size=5))
def test_what_is_written_is_read(tmp_path_factory, nemo, events):
    content = HEADER
    for event_id, rows in events:
        lines = "".join(f"hit_raw: 0 {pmt} 1.5 {time!r}\n" for pmt, time in rows)
        content += f"start_event: {event_id} 1\n{lines}end_event:\n"
    found = read(tmp_path_factory.mktemp("evt"), content, nemo)
    assert found.event_id.tolist() == [event_id for event_id, _ in events]
    assert found.n_hits.tolist() == [len(rows) for _, rows in events]
    assert np.array_equal(found.time, [time for _, rows in events for _, time in rows])


@given(length=st.integers(len("start_event:"), len(EVENT) - 3))
def test_a_cut_within_an_event_is_refused(tmp_path_factory, nemo, length):
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path_factory.mktemp("evt"), HEADER + EVENT + EVENT[:length], nemo)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EVENT.replace("-4199.5", "*******"), "line 9: .*4 numbers"),
        (EVENT.replace("end_event:\n", "") + EVENT, "line 5: .*no end_event"),
        (EVENT.replace("start_event: 13 1\n", ""), "line 5: .*outside any event"),
    ],
)
def test_malformed(tmp_path, nemo, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, HEADER + content, nemo)
