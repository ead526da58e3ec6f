"""An energy comes only from a model that was made for the detector."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import invoke

import nemo_reco
from nemo_reco import Detector, InputError, InputWarning
from nemo_reco.io.model_file import default_model, shipped_path


def bare(events):
    """With a detector that has only places and directions."""
    stated = events.detector
    detector = Detector.from_arrays(stated.position, direction=stated.direction)
    return replace(events, detector=detector, metadata={})


@pytest.mark.parametrize("name", ["km3net", "baikal", "antares", "p-one"])
def test_a_model_of_another_telescope_is_refused(muons, name):
    model, few = default_model(name), muons[:3]
    for use in [
        lambda: nemo_reco.reconstruct(few, model=model),
        lambda: nemo_reco.reconstruct(bare(few), model=model),
        lambda: nemo_reco.log_likelihood_ratio(few, few.truth, model=model),
        lambda: nemo_reco.hit_residuals(few, few.truth, model=model),
        lambda: nemo_reco.align(few, model=model),
        lambda: nemo_reco.calibrate(few, base=model),
    ]:
        with pytest.raises(InputError, match="the model is for"):
            use()


@pytest.mark.parametrize(
    ("command", "output"),
    [("run", "a.h5"), ("show", "a.html"), ("align", "a.json"), ("calibrate", "a.json")],
)
def test_so_it_is_by_each_command(event_file, tmp_path, command, output):
    row = ["--row", 0] * (command == "show")
    told = invoke(
        command, event_file, *row, "--model", shipped_path("km3net"), "-o", tmp_path / output
    )
    assert told.exit_code == 2 and "the model is for" in told.stderr


@pytest.mark.parametrize(
    ("name", "model"), [("nemo", "pmt10"), ("orca", "km3net"), ("baikal", "baikal")]
)
def test_a_telescopes_own_model_is_taken(name, model):
    events = nemo_reco.simulate(4, seed=1, detector=nemo_reco.read_detector(name))
    wanted = nemo_reco.reconstruct(events).tracks["gsf"]["energy"]
    found = nemo_reco.reconstruct(events, model=default_model(model)).tracks["gsf"]["energy"]
    np.testing.assert_array_equal(found, wanted)
    found = nemo_reco.reconstruct(bare(events), model=default_model(model)).tracks["gsf"]["energy"]
    assert np.nanmedian(found / wanted) == pytest.approx(1, abs=0.2)


def test_so_is_the_module_of_another_telescope_file(muons):
    hits = {"position": muons.hit_position, "direction": muons.detector.direction[muons.pmt]}
    event_id, baikal = muons.event_id.repeat(muons.n_hits), nemo_reco.read_detector("baikal")
    with pytest.raises(InputError, match="modules of 2 PMTs"):
        nemo_reco.events_from_arrays(event_id, muons.time, detector=baikal, **hits)


@pytest.mark.filterwarnings("ignore::nemo_reco.InputWarning")
def test_a_module_that_is_not_known_gets_tracks_but_no_energies():
    events = bare(nemo_reco.simulate(60, seed=1, detector=nemo_reco.read_detector("baikal")))
    with pytest.warns(InputWarning, match="the module is not known"):
        tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    assert tracks["selected"].sum() > 40 and np.isnan(tracks["energy"]).all()


@pytest.mark.filterwarnings("ignore::nemo_reco.InputWarning")
def test_ice_gets_no_energies_or_candidates_without_its_own_model(muons, tmp_path):
    """The hits are those of water. They show which model is taken, and not what ice does."""
    few = muons[:20]
    hits = {"event_no": few.event_id.repeat(few.n_hits), "dom_time": few.time}
    hits |= dict(zip(["dom_x", "dom_y", "dom_z"], few.hit_position.T, strict=True))
    pd.DataFrame(hits).to_parquet(tmp_path / "ice.parquet")
    in_ice = replace(muons, detector=replace(muons.detector, medium="ice"))
    nemo_reco.write_events(in_ice[:20], tmp_path / "ice.h5")
    for name, model in [("ice.parquet", None), ("ice.h5", default_model("pmt10"))]:
        events = nemo_reco.read_events(tmp_path / name, "nemo")
        with pytest.warns(InputWarning, match="in ice"):
            results = nemo_reco.reconstruct(events, model=model, settings={"showers": True})
        for fits in (results.tracks["gsf"], results.showers["gsf"]):
            assert np.isnan(fits["energy"]).all() and not fits["selected"].any()
        assert not results.tracks["gsf"]["neutrino_candidate"].any()

    model = nemo_reco.calibrate(in_ice[20:], methods="gsf")
    tracks = nemo_reco.reconstruct(in_ice[:20], model=model).tracks["gsf"]
    assert np.isfinite(tracks["energy"][tracks["neutrino_candidate"]]).sum() > 10
    with pytest.raises(InputError, match="for ice"):
        nemo_reco.reconstruct(few, model=model)
