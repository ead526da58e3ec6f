"""The page that `watch` keeps, from entries such as its journal has."""

from nemo_reco.alerts.journal import Journal, shift_page

MARKUP = "<img src=x>"


def fitted(name, rate_hz, problems=(), alerts=()):
    entry = {"file": name, "done": "2024-01-01 12:00:00", "n_events": 3, "rate_hz": rate_hz}
    entry |= {"stamp": [], "result": name, "candidates": [], "alerts": [*alerts]}
    return entry | {"n_candidates": 0, "n_alerts": 0, "problems": [*problems], "health": []}


def test_names_and_messages_stay_text(tmp_path):
    journal = Journal(tmp_path / "journal.jsonl")
    journal.add(fitted(MARKUP, 1.0, [f"string {MARKUP} is late"], alerts=[MARKUP]))
    journal.add({"file": "b", "stamp": [], "error": MARKUP})
    page = shift_page(MARKUP, journal, "Running")
    assert "<img" not in page
    assert "Something is wrong in &lt;img src=x&gt;" in page and "String &lt;img" in page
    assert 'href="alerts/%3Cimg%20src%3Dx%3E.json"' in page


def test_the_chart_has_a_bar_for_each_file_once_a_rate_is_known(tmp_path):
    journal = Journal(tmp_path / "journal.jsonl")
    journal.add(fitted("a", None))
    assert "<svg" not in shift_page("in", journal, "Running")
    journal.add(fitted("b", 4.0))
    journal.add(fitted("c", 2.0))
    page = shift_page("in", journal, "Running")
    bars = [f'width="8" height="{height}"' for height in (0, 80, 40)]
    assert page.index(bars[0]) < page.index(bars[1]) < page.index(bars[2])
    assert "The highest is 4 Hz" in page
