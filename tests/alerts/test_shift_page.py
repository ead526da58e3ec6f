"""The page that `watch` keeps, from entries such as its journal has."""

from collections import Counter

from nemo_reco.alerts.shift_page import shift_page

MARKUP = "<img src=x>"
NOTHING = {"candidates": [], "alerts": []}


def fitted(name, rate_hz, problems=()):
    entry = {"file": name, "done": "2024-01-01 12:00:00", "n_events": 3, "rate_hz": rate_hz}
    return entry | {"n_candidates": 0, "n_alerts": 0, "problems": [*problems], "health": []}


def test_names_and_messages_stay_text():
    files = [fitted(MARKUP, 1.0, [f"string {MARKUP} is late"]), {"file": "b", "error": MARKUP}]
    page = shift_page(MARKUP, Counter(), files, NOTHING | {"alerts": [MARKUP]}, "Running")
    assert "<img" not in page
    assert "Something is wrong in &lt;img src=x&gt;" in page and "String &lt;img" in page
    assert 'href="alerts/%3Cimg%20src%3Dx%3E.json"' in page


def test_the_chart_has_a_bar_for_each_file_once_a_rate_is_known():
    files = [fitted("a", None), fitted("b", 4.0), fitted("c", 2.0)]
    assert "<svg" not in shift_page("in", Counter(), files[:1], NOTHING, "Running")
    page = shift_page("in", Counter(), files, NOTHING, "Running")
    bars = [f'width="8" height="{height}"' for height in (0, 80, 40)]
    assert page.index(bars[0]) < page.index(bars[1]) < page.index(bars[2])
    assert "The highest is 4 Hz" in page
