"""What a notebook needs: frames, figures, short reprs, names for objects, and kind errors."""

import datetime
import inspect
from dataclasses import replace

import astropy.units as u
import numpy as np
import pandas
import pytest
from astropy.table import Column, QTable
from astropy.time import Time
from helpers import invoke
from matplotlib.figure import Figure
from tqdm import tqdm

import nemo_reco
from nemo_reco import InputError

DATE, DATE_S = "2023-02-13T01:16:47.5", 1676251007.5


@pytest.fixture(scope="module")
def events(muons):
    return muons[:30]


@pytest.fixture(scope="module")
def results(events):
    return nemo_reco.reconstruct(events, "gsf,likelihood", settings={"showers": True})


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_frame_of_tracks_has_the_truth_and_the_angle_to_it(events, results):
    frame = results.to_pandas(method="likelihood")
    assert list(frame["zenith"]) == list(results.tracks["likelihood"]["zenith"])
    assert list(frame["true_energy"]) == list(events.truth["energy"])
    cosine = sum(frame[f"dir_{axis}"] * events.truth[f"dir_{axis}"] for axis in "xyz")
    np.testing.assert_allclose(frame["angle_to_truth"], np.arccos(cosine), atol=1e-6)
    np.testing.assert_allclose(np.cos(frame["true_zenith"]), -events.truth["dir_z"], atol=1e-6)
    assert frame["selected"].dtype == bool and set(frame["utc"].dt.year) <= {2026, 2027}
    frame["zenith"] = 0
    assert results.tracks["likelihood"]["zenith"].all()


def test_a_failed_fit_is_off_by_pi_and_a_missing_truth_by_nan():
    nue = nemo_reco.simulate(3, settings={"source": {"kind": "neutrinos", "flavour": "nue"}})
    results = nemo_reco.reconstruct(nue)
    assert results.to_pandas()["angle_to_truth"].isna().all()
    assert results.to_pandas(table="neutrinos")["angle_to_truth"].notna().all()
    muons = nemo_reco.reconstruct(nemo_reco.simulate(2))
    lost = muons.with_tracks("lost", {"event_id": [1], "zenith": [3.0], "azimuth": 0})
    assert lost.to_pandas("lost")["angle_to_truth"][0] == np.pi


def test_every_table_is_a_frame(results):
    for table in ("showers", "neutrinos"):
        assert list(results.to_pandas(table=table)["event_id"]) == list(range(30))
    hypotheses = results.to_pandas("hypotheses")
    np.testing.assert_allclose(hypotheses.groupby("event_id")["weight"].sum(), 1)
    assert hypotheses.groupby("event_id")["true_energy"].nunique().eq(1).all()
    assert results.to_pandas(table="conditions")["n_events"].sum() == 30
    assert results.to_pandas(table="string_conditions")["string_id"].nunique() == 81
    with pytest.raises(InputError, match="Did you mean 'showers'"):
        results.to_pandas(table="shower")
    with pytest.raises(InputError, match="no tracks of 'ekf'"):
        results.to_pandas("ekf")


def test_the_frame_of_hits_is_a_table_that_we_read(events):
    events[:5].to_pandas().to_csv("hits.csv", index=False)
    again = nemo_reco.read_events("hits.csv", "nemo")
    np.testing.assert_allclose(again.time, events[:5].time)
    assert list(again.pmt) == list(events[:5].pmt)
    assert list(again.table["utc_s"]) == list(events.table["utc_s"][:5])


def test_figures_are_returned_and_show_themselves(events, results, tmp_path):
    picture = nemo_reco.draw_event(events[0], results=results)
    figures = nemo_reco.report_figures(results)
    for figure in (picture, figures["overview"]):
        assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert {"resolution_by_energy", "pulls"} < set(figures) and len(repr(figures)) < 600
    assert not list(tmp_path.iterdir())


def test_reprs_are_short_and_say_what_was_set(results, no_figures):
    assert repr(nemo_reco.SimulationSettings()) == "SimulationSettings()"
    assert "gsf=Gsf(components=8)" in repr(nemo_reco.ReconstructionSettings(gsf={"components": 8}))
    things = [nemo_reco.Water(like="antares"), nemo_reco.OpticalModule(like="km3net"), results]
    things += [nemo_reco.read_model("arca"), nemo_reco.read_detector("p-one").module]
    assert all(len(repr(thing)) < 700 for thing in [*things, nemo_reco.write_report(results, "r")])


def test_a_name_or_a_path_serves_as_the_object(events, results, tmp_path):
    assert len(nemo_reco.simulate(2, detector="arca").detector) == 64_170
    assert nemo_reco.read_model("km3net").sensor == "km3net"
    nemo_reco.write_events(events, "events.h5")
    nemo_reco.write_model("nemo", "model.json")
    nemo_reco.write_results(results, "tracks.h5")
    again = nemo_reco.reconstruct(tmp_path / "events.h5", model="model.json")
    np.testing.assert_allclose(again.tracks["gsf"]["zenith"], results.tracks["gsf"]["zenith"])
    assert nemo_reco.angular_resolution("tracks.h5") == nemo_reco.angular_resolution(results)
    for function in (nemo_reco.log_likelihood_ratio, nemo_reco.hit_residuals):
        by_name = function("events.h5", events.truth, model="pmt10")
        assert by_name.tobytes() == function(events, events.truth).tobytes()
    for name in ("events.h5", "tracks.h5", ["tracks.h5"]):
        area, _ = nemo_reco.effective_area(name, [0.1, 1e4] * u.TeV)
        assert area == pytest.approx(nemo_reco.effective_area(events, [1e2, 1e7])[0])
    by_name = nemo_reco.sky_coordinates(2, 1, DATE_S, "baikal")
    assert by_name == nemo_reco.sky_coordinates(2, 1, DATE_S, nemo_reco.read_detector("baikal"))


def test_align_and_calibrate_take_files(event_file):
    nemo_reco.write_alignment(nemo_reco.align(event_file, model="nemo"), "alignment.json")
    model = nemo_reco.calibrate(
        [event_file], base="nemo", alignment="alignment.json", methods="gsf", max_events=60
    )
    assert model.provenance["held_out"]


@pytest.mark.parametrize(
    "date",
    [
        DATE_S,
        DATE,
        "2023-02-13 02:16:47.5+01:00",
        np.datetime64(DATE),
        datetime.datetime.fromisoformat(DATE),
        Time(DATE).tt,
        pandas.Series([DATE] * 3, dtype="datetime64[ns, UTC]").dt.tz_convert("Asia/Tokyo"),
        [DATE, DATE],
    ],
    ids=lambda date: type(date).__name__,
)
def test_arrays_take_a_date_in_any_form(date):
    events = nemo_reco.events_from_arrays(
        [7, 7, 9], [1.0, 2.0, 3.0], pmt_id=[0, 1, 2], detector="nemo", utc_s=date, run_id=4
    )
    assert list(events.table["utc_s"] + 1e-9 * events.table["utc_ns"]) == [DATE_S] * 2
    assert list(events.table["run_id"]) == [4, 4]


def test_arrays_with_dates_runs_and_units_give_the_same_sky(events, results):
    hits = events.to_pandas()
    rebuilt = nemo_reco.events_from_arrays(
        hits["event_id"] % 10,
        hits["time"].to_numpy() / 1e3 * u.us,
        pmt_id=hits["pmt_id"],
        charge=hits["charge"],
        detector="nemo",
        run_id=hits["event_id"] // 10,
        utc_s=hits["utc_s"],
        utc_ns=hits["utc_ns"],
    )
    exact = {"calibration_error": {"string_ns": 0, "module_ns": 0, "lean_m": 0}}
    tracks = nemo_reco.reconstruct(rebuilt, settings=exact).tracks["gsf"]
    assert np.median(abs(tracks["ra"] - results.tracks["gsf"]["ra"])) < 1e-4


def test_wrong_units_get_a_message():
    hits = {"event_id": [9, 9, 7], "time": [1.0, 2, 3], "pmt_id": [0, 1, 2], "detector": "nemo"}
    for change, message in [
        ({"time": [1, 2, 3] * u.m}, "time has the unit m"),
        ({"utc_s": 1e3 * DATE_S}, "not milliseconds"),
        ({"utc_s": "13.02.2023"}, "does not hold dates"),
        ({"utc_s": [DATE, DATE]}, "not in order of their ids"),
    ]:
        with pytest.raises(InputError, match=message):
            nemo_reco.events_from_arrays(**hits | change)
    with pytest.raises(InputError, match="in radians"):
        nemo_reco.sky_coordinates(120, 10, DATE_S, "arca")
    with pytest.raises(InputError, match="has the unit TeV"):
        nemo_reco.simulate(1, settings={"source": {"energy_min_gev": 1 * u.TeV}})
    in_degrees = nemo_reco.sky_coordinates(90 * u.deg, 180 * u.deg, DATE, "arca")
    in_radians = nemo_reco.sky_coordinates(np.pi / 2, np.pi, DATE_S, "arca")
    np.testing.assert_allclose(in_degrees, in_radians)
    assert nemo_reco.Detector.from_arrays([[0, 0, 1]] * u.km).position[0, 2] == 1000


FUNCTIONS = [n for n in nemo_reco.__all__ if inspect.isfunction(getattr(nemo_reco, n))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_argument_of_a_wrong_type_gets_a_message(name, events, results, no_figures):
    function = getattr(nemo_reco, name)
    sound = {"events": events, "event": events[0], "results": results, "simulated": events}
    sound |= {"tracks": events.truth, "n_events": 1, "telescope": "nemo", "model": "nemo"}
    sound |= {"path": "out.csv", "directory": "out", "folder": ".", "energy_edges": [1e3, 1e4]}
    sound |= {"zenith": 1, "azimuth": 1, "utc_s": DATE_S, "site": "arca", "alignment": None}
    if name in ("event_rates", "write_alignment"):
        sound |= {"flux": lambda gev, _: gev**-2.0, "alignment": "missing.json"}
    sound |= {"event_id": 1, "time": [1.0], "pmt_id": [0], "detector": "nemo", "at": (1, 2)}
    parameters = inspect.signature(function).parameters
    needed = {key for key, p in parameters.items() if p.default is p.empty}
    needed |= {"pmt_id", "detector"} if name == "events_from_arrays" else {"at", "flux"}
    given = {key: sound[key] for key in needed & set(parameters) & set(sound)}
    try:  # some of these calls lack a file, and that must not pass for the wanted message
        function(**given) if name not in ("train", "watch") else None
        other_fault = ""
    except InputError as error:
        other_fault = str(error)
    for key in parameters:
        for wrong in (object(), results.to_pandas(), [object()], 3 * u.kg):
            if key not in ("tracks", "starts") or not isinstance(wrong, pandas.DataFrame):
                with pytest.raises(InputError) as raised:
                    function(**given | {key: wrong})
                assert str(raised.value) != other_fault, key


def test_the_message_names_what_is_wanted(events, results):
    with pytest.raises(InputError, match=r"'events' of reconstruct cannot be this Results.*Events"):
        nemo_reco.reconstruct(results)
    with pytest.raises(InputError, match=r"'n_events' of simulate cannot be 2\.5. Give a whole"):
        nemo_reco.simulate(2.5)


def test_own_tracks_go_into_the_report(events, results, no_figures):
    """They are the true ones, tilted by 0.5° in zenith; shuffled, and with a third missing."""
    frame = results.to_pandas()[["event_id", "true_zenith", "true_azimuth"]]
    frame = frame.sample(20, random_state=1)
    mine = QTable({"event_id": frame["event_id"].to_numpy()})
    mine["zenith"] = (np.degrees(frame["true_zenith"].to_numpy()) - 0.5) * u.deg
    mine["azimuth"] = frame["true_azimuth"].to_numpy()
    nemo_reco.write_results(results.with_tracks("mine", mine), "both.h5")
    tables = nemo_reco.write_report("both.h5", "report")
    (row,) = (row for row in tables["methods"] if row["method"] == "mine")
    assert row["median_angle_deg"] == pytest.approx(0.5) and row["n_fitted"] == 20
    assert row["share_within_1deg"] == pytest.approx(20 / 30)
    assert np.isnan(row["median_position_m"])


def test_own_tracks_that_cannot_be_matched_are_refused(results):
    for name, table, message in [
        ("gsf", results.tracks["gsf"], "cannot be called"),
        ("mine", results.to_pandas()[["zenith", "azimuth"]][:5], "has 5 rows"),
        ("mine", {"event_id": [1, 1], "zenith": 1, "azimuth": [1, 2]}, "repeats"),
        ("mine", {"event_id": [77], "zenith": 1, "azimuth": 1}, "no event_id"),
        ("mine", {"zenith": [120] * 30, "azimuth": 1}, "in radians"),
        ("mine", {"theta": [1] * 30}, "no direction"),
        ("mine", results.to_pandas().assign(zenith=1), "differ from their zenith"),
    ]:
        with pytest.raises(InputError, match=message):
            results.with_tracks(name, table)


def test_tracks_that_a_user_has_reshaped_are_stored_as_they_are(results):
    """A choice of columns, and FITS's order of bytes, each give the table another type."""
    tracks = results.tracks["gsf"]
    some = tracks[["event_id", "status", "dir_x", "dir_y", "dir_z"]]
    for table in (some, tracks.astype(tracks.dtype.newbyteorder(">"))):
        nemo_reco.write_results(replace(results, tracks={"gsf": table}), "tracks.h5")
        again = nemo_reco.read_results("tracks.h5").tracks["gsf"]
        assert not again["status"].any() and list(again["dir_z"]) == list(tracks["dir_z"])
    assert nemo_reco.export_table(".", "of_the_folder.csv") == 30


def test_a_medium_is_water_or_ice():
    assert nemo_reco.Detector.from_arrays([[0, 0, 0]], medium="Sea Water").medium == "water"
    with pytest.raises(InputError, match="water or ice"):
        nemo_reco.Detector.from_arrays([[0, 0, 0]], medium="air")


def test_an_empty_file_of_muons_leaves_the_sensitivity_as_it_is(no_figures):
    numu = nemo_reco.reconstruct(nemo_reco.simulate(60, settings={"source": {"kind": "neutrinos"}}))
    muons = nemo_reco.simulate(2, settings={"source": {"kind": "atmospheric-muons"}})
    alone = nemo_reco.write_report(numu, "alone")["sky_sensitivity"]
    both = [numu, nemo_reco.reconstruct(muons)[:0]]
    assert nemo_reco.write_report(both, "both")["sky_sensitivity"] == alone


def test_own_tracks_are_matched_by_their_index_and_get_their_sky(events, results):
    frame = results.to_pandas()
    mine = frame.set_index("event_id")[["zenith", "azimuth", "pos_x", "pos_y", "pos_z", "status"]]
    both = results.with_tracks("MyFit", mine.assign(status=mine.index == 4)[::-1])
    found = both.to_pandas("MyFit")
    assert list(found.query("status != 0")["event_id"]) == [4]
    np.testing.assert_allclose(found["ra"].drop(4), frame["ra"].drop(4), atol=1e-6)
    assert nemo_reco.export_table(both, "mine.csv", method="MyFit", selection="selected") == 29
    assert nemo_reco.draw_event(events[0], results=both, method="MyFit").axes
    nemo_reco.write_results(both[:10], "first.h5")
    nemo_reco.write_results(results[10:], "rest.h5")
    assert "methods differ" in invoke("merge", "first.h5", "rest.h5", "-o", "all.h5").stderr


def test_columns_with_our_own_units_stay_exact():
    time = Column(1_700_000_000_000_000_000 + np.array([0, 13, 77]), unit="ns")
    charge = Column([1.0, 2, 3], unit="photoelectron")
    events = nemo_reco.events_from_arrays(1, time, pmt_id=[0, 1, 2], charge=charge, detector="nemo")
    assert list(events.time) == [0, 13, 77] and list(events.charge) == [1, 2, 3]


def test_a_lazy_list_is_not_used_up_and_a_slip_gets_a_message(events, results):
    assert nemo_reco.export_table(tqdm(iter([results]), disable=True), "tracks.csv") == 30
    for slip in (
        lambda: results["gsf"],
        lambda: events["time"],
        lambda: nemo_reco.SimulationSettings(conditions={"bend_m": [0 * u.m, 8 * u.m]}),
        lambda: nemo_reco.Detector.from_arrays([[0, 0, 0]], string_id=["a"]),
    ):
        with pytest.raises(InputError):
            slip()


def test_a_mask_from_a_sorted_frame_is_not_applied_by_position(events, results):
    is_bright = results.to_pandas().sort_values("energy")["energy"] > 1e5
    for thing in (events, results):
        with pytest.raises(InputError, match="reordered"):
            thing[is_bright]
    assert results[is_bright.sort_index()].tracks["gsf"]["energy"].min() > 1e5


def test_ids_that_count_from_one_get_a_warning(results):
    frame = results.to_pandas()[["event_id", "zenith", "azimuth"]]
    with pytest.warns(nemo_reco.InputWarning, match="1 of the tracks match no event"):
        results.with_tracks("mine", frame.assign(event_id=frame["event_id"] + 1))
