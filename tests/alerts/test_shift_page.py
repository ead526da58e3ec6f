"""The page that `watch` keeps, from entries such as its journal has."""

import json
import re

from nemo_reco.alerts.journal import Journal
from nemo_reco.alerts.outbox import Outbox
from nemo_reco.alerts.shift_page import _rates, charts_of, shift_page

MARKUP = "<img src=x>"


def fitted(name, rate_hz, problems=(), alerts=()):
    entry = {"file": name, "done": "2024-01-01 12:00:00", "n_events": 3, "rate_hz": rate_hz}
    entry |= {"stamp": [], "result": name, "candidates": [], "alerts": [*alerts]}
    return entry | {"n_candidates": 0, "n_alerts": 0, "problems": [*problems], "health": []}


def announce(folder, name, day=1, **fields):
    notice = {"record_number": 1, "alert_type": "initial", "ra": 123.456, "dec": -5.0}
    notice |= {"trigger_time": f"2024-01-0{day}T12:00:00.000000Z", "ra_dec_error": 0.25}
    (folder / f"{name}.json").write_text(json.dumps(notice | fields))


def test_names_and_messages_stay_text(tmp_path):
    journal = Journal(tmp_path / "journal.jsonl")
    journal.add(fitted(MARKUP, 1.0, [f"string {MARKUP} is late"], alerts=[MARKUP]))
    journal.add({"file": "b", "stamp": [], "error": MARKUP})
    announce(tmp_path, MARKUP)
    page = shift_page(MARKUP, journal, Outbox(tmp_path), "Running", {})
    assert MARKUP not in page
    assert "Something is wrong in &lt;img src=x&gt;" in page and "String &lt;img" in page
    assert 'href="alerts/%3Cimg%20src%3Dx%3E.json"' in page


def test_the_newest_alert_comes_first_and_says_what_it_is_worth(tmp_path):
    journal = Journal(tmp_path / "journal.jsonl")
    rating = {"p_astro": 0.62, "far": 1e-7, "is_bound": True, "muon_energy_gev": 2.5e5}
    for day in (2, 3, 1):
        announce(tmp_path, f"2024010{day}", day, **rating)
        journal.add(fitted(str(day), None, alerts=[f"2024010{day}"]))
    page = shift_page("in", journal, Outbox(tmp_path), "Running", {})
    assert re.findall(r"<b>2024-01-0(\d)", page) == ["3", "2", "1"]
    for words in ("250 TeV", "RA 123.46°", "at least 0.62", "at most 3.2 false alarms a year"):
        assert page.count(words) == 3


def test_the_chart_has_a_point_for_each_file_once_a_rate_is_known(tmp_path):
    journal = Journal(tmp_path / "journal.jsonl")
    journal.add(fitted("a", None))
    assert not charts_of(journal)
    journal.add(fitted("$b", 4.0))
    journal.add(fitted("c$_$", 2.0))
    (axes,) = _rates(journal).axes
    assert [*axes.lines[0].get_ydata()[1:]] == [4, 2] and "Hz" in axes.get_ylabel()
    assert charts_of(journal)["rate"].startswith(b"\x89PNG")
