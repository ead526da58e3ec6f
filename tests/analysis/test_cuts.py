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
        ("quality = 50 or (selected and not quality > 0)", [0]),
        ("not quality > 80", [0]),
        ("not (60 < quality < 100)", [0, 3]),
        ("not (selected or quality > 80)", [0]),
        ("not (not selected and quality > 80)", [0, 1, 2]),
        pytest.param(" or ".join(f"quality == {k}" for k in range(2000)), [0, 1, 3], id="long"),
        pytest.param("not " * 50 + "quality > 80", [1, 3], id="deep"),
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
        ("zenith > 90", "between 0 and 3.14 radians"),
        ("quality > 0 and not -30 < DEC < 0", "between -1.57 and 1.57"),
        ("angular_error < 5", "radians"),
        *(
            pytest.param(text, "100,000 characters and 50 levels", id=f"too much {number}")
            for number, text in enumerate(
                [
                    "not " * 490 + "selected",
                    "not " * 20_000 + "selected",
                    "(" * 300 + "selected" + ")" * 300,
                    "quality" + "+1" * 40_000 + " > 0",
                    "selected or " * 10_000 + "selected",
                ]
            )
        ),
    ],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(nemo_reco.InputError, match=cause):
        Cut(text).keeps(COLUMNS)


def test_export_cuts_in_the_tables_units_and_takes_a_mask(smeared, tmp_path):
    results, path = smeared(50), tmp_path / "t.csv"
    tracks = results.tracks["gsf"]
    mask = (tracks["zenith"] < np.pi / 3) & (results.truth["energy"] > 1e3)
    assert 0 < mask.sum() < 50
    for given in (
        {"where": f"zenith < {np.pi / 3} and true_energy > 1e3 and azimuth < 6.3"},
        {"where": "zenith < 60 and true_energy > 1e3", "degrees": True},
        {"selection": mask},
    ):
        nemo_reco.export_table(results, path, **given)
        assert pandas.read_csv(path)["event_id"].tolist() == np.flatnonzero(mask).tolist()
    with pytest.raises(nemo_reco.InputError, match="between 0 and 360 degrees"):
        nemo_reco.export_table(results, path, degrees=True, where="-30 < gal_lon < 30")
