from dataclasses import replace

import numpy as np
import pytest

import nemo_reco
from nemo_reco import InputError
from nemo_reco.analysis.joining import join
from nemo_reco.report.tables.acceptance import acceptance


def part(results, rows):
    def take(tables):
        return {name: values[rows] for name, values in tables.items()}

    names = ("tracks", "covariance", "events", "truth")
    return replace(results, **{name: take(getattr(results, name)) for name in names})


def test_the_parts_of_a_sample_give_the_effective_area_of_the_whole(muons):
    results = nemo_reco.reconstruct(muons[:70])
    parts = [("b", part(results, slice(30, None))), ("a", part(results, slice(30)))]
    pooled, whole = (acceptance(join(files)) for files in (parts, [("all", results)]))
    assert whole["effective_area_m2"].max() > 1e5
    assert list(pooled["effective_area_m2"]) == pytest.approx(list(whole["effective_area_m2"]))


def test_other_events_with_the_same_ids_are_pooled(smeared):
    sample = join([("a", smeared(10, seed=1)), ("b", smeared(10, seed=2))])
    assert (len(sample), list(sample.fits)) == (20, ["gsf"])


def test_the_same_events_are_compared_row_by_row_in_any_order(smeared):
    shuffled = part(smeared(50, tilt=2e-3), np.random.default_rng(0).permutation(50))
    sample = join([("x/old.reco.h5", smeared(50)), ("new.h5", shuffled)])
    assert list(sample.fits) == ["gsf (old)", "gsf (new)"]
    old, new = (miss.angle for miss in sample.misses.values())
    assert new == pytest.approx(2 * old, rel=1e-4)


def test_a_file_given_twice_counts_once(smeared):
    sample = join([("a", smeared(10)), ("a", smeared(10))])
    assert (len(sample), list(sample.fits)) == (10, ["gsf"])


def test_what_cannot_be_joined_is_refused(smeared):
    simulated = {"inputs": [{"path": "b", "metadata": {"simulation": {"settings": {}}}}]}
    for other, cause in [
        (part(smeared(10), slice(5)), "5 events are there twice"),
        (smeared(10, seed=1, method="ekf"), "methods differ"),
        (smeared(10, seed=1, metadata={"settings": {"passes": 1}}), "settings or models differ"),
        (smeared(10, seed=1, metadata=simulated), "not simulated with the same"),
        (replace(smeared(10, seed=1), truth={}), "only one of the two has truth"),
    ]:
        with pytest.raises(InputError, match=cause):
            join([("a", smeared(10)), ("b", other)])
