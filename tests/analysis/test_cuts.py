"""The user's own cut, as text and as a mask."""

import numpy as np
import pandas
import pytest

import nemo_reco
from nemo_reco.tables.cuts import Cut

COLUMNS = {"quality": np.array([50, 90, np.nan, 200]), "selected": np.array([0, 1, 1, 0], bool)}


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("quality > 80", [1, 3]),
        ("  Quality\u00a0≥ 9e1 AND selected\r\n", [1]),
        ("−5 < quality <= 90", [0, 1]),
        ("quality = 50 or (selected and not quality > 0)", [0, 2]),
        ("quality != 50", [1, 3]),
    ],
)
def test_a_cut_keeps_what_it_says(text, kept):
    assert np.flatnonzero(Cut(text).keeps(COLUMNS)).tolist() == kept


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("qualty > 80", "Did you mean 'quality'"),
        ("quality", "not a comparison"),
        ("quality + 1 > 2", "neither a column nor a number"),
        ("print('a') > 0", "neither a column nor a number"),
        ("quality > 0,5", "not a comparison"),
        ("1 < 2", "names no column"),
        ("", "cannot be read"),
    ],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(nemo_reco.InputError, match=cause):
        Cut(text).keeps(COLUMNS)


def test_export_cuts_in_radians_and_takes_a_mask(smeared, tmp_path):
    results, path = smeared(50), tmp_path / "t.csv"
    tracks = results.tracks["gsf"]
    mask = (tracks["zenith"] < 1) & (results.truth["energy"] > 1e3)
    for given in ({"where": "zenith < 1 and true_energy > 1e3"}, {"selection": mask}):
        nemo_reco.export_table(results, path, degrees=True, **given)
        assert pandas.read_csv(path)["event_id"].tolist() == np.flatnonzero(mask).tolist()
