"""Simulated neutrinos, which tell what a source's events would look like."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.coverage import ALL_SKY, FROM_BELOW, has_gap
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.joining import Named
from nemo_reco.analysis.origin import coverage_text
from nemo_reco.analysis.sensitivity import source_rates_hz
from nemo_reco.astronomy.neutrino_choice import NeutrinoChoice
from nemo_reco.astronomy.sky_events import SkyEvents, UsersCut, joined, origins
from nemo_reco.reconstruction.uncertainty import COVERAGE
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.tables.provenance import check_expected
from nemo_reco.telescope.coordinates import angle_between

_INDICES = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0)
_FEWEST_EVENTS = 100
_CURE = "Simulate neutrinos in one unbroken range of energy, from every direction"


class Expected:
    def __init__(
        self, named: Named, sky: SkyEvents, choice: NeutrinoChoice, cut: UsersCut, index: float
    ) -> None:
        self.indices = sorted({*_INDICES, index})
        """Of the power laws that are tried."""
        # The background comes from the data, so muons that are given too are not needed.
        named = [pair for pair in named if pair[1].provenance.primary != ATMOSPHERIC_MUONS] or named
        names, samples = zip(*named, strict=True)
        exposure = Exposure.of(samples, names)
        zeniths = ALL_SKY if choice.takes_all else FROM_BELOW
        if exposure.primary != NEUTRINOS or has_gap(exposure.generations, zeniths):
            cure = _CURE + ("." if choice.takes_all else " below.")
            raise InputError("the expected events cannot stand for a source", cure)
        check_expected([*sky.inputs, *(r for part in samples for r in part.provenance.inputs)])
        parts, first = [], 0
        for results in samples:
            events, peaks = choice(results, cut.keeps(results)[0], sky.site)
            events["true"] = origins(results.truth, "neutrino_dir", sky.site)[events["row"]]
            parts.append((events | {"row": events["row"] + first}, peaks))
            first += len(results)
        self.events, self.peaks = joined(parts)
        self._exposure = exposure.take(self.events["row"])
        self.coverage = coverage_text(exposure.generations)
        if (count := len(self.events["row"])) < _FEWEST_EVENTS:
            cause = f"only {count:,} expected events pass the selection"
            raise InputError(cause, f"Simulate more: it takes {_FEWEST_EVENTS}.")

    def source(self, index: float) -> tuple[Columns, Array]:
        return self.events, source_rates_hz(self._exposure, index)

    def error_scale(self, index: float) -> float:
        """The stated errors hold for E⁻³. In a harder spectrum a muon of given energy comes from a
        neutrino of more, and so points back better."""
        pulls = angle_between(self.events["origin"], self.events["true"]) / self.events["radius"]
        return float(weighted_quantile(pulls, COVERAGE, self.source(index)[1]))


def weighted_quantile(values: Array, levels: Any, weights: Array) -> Array:
    return np.asarray(np.quantile(values, levels, weights=weights, method="inverted_cdf"))
