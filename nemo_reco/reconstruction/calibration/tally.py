"""Histograms of what the PMTs along known tracks saw."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco.reconstruction.evidence import Lighting, survey
from nemo_reco.reconstruction.starts import Scene, Starts, context
from nemo_reco.reconstruction.track import load_track
from nemo_reco.response.classes import (
    N_KINDS,
    N_PLACES,
    PLACE_OF_CELL,
    RESIDUAL_EDGES_NS,
    first_class,
)
from nemo_reco.response.fit import Observations

_SURELY_NOISE_NS = -250.0
"""Nothing that a muon makes comes this long before its direct light."""


@lean_kernel
def light_of(scene: Scene, starts: Starts, row: int) -> Lighting:
    """Survey one track, which leaves its hits and PMTs listed in ``scene.road``."""
    track = load_track(starts.track[row])
    return survey(context(scene, starts.event[row]), track, starts.brightness[row])


def observe(scene: Scene, starts: Starts, seen: Observations) -> None:
    """Add the lit stretch of each track to the histograms."""
    road, light = scene.road, scene.response.light
    for row, event in enumerate(starts.event):
        lighting = light_of(scene, starts, row)
        if not math.isfinite(lighting.first_m):
            continue
        kinds = scene.batch.hits.kind[slice(*scene.batch.offsets[event : event + 2])]
        is_noise = road.any_residual_ns[: len(kinds)] < _SURELY_NOISE_NS
        seen.noise_kinds += np.bincount(kinds[is_noise], minlength=N_KINDS)

        hits = _within(road.emission_m[: lighting.n_hits], lighting)
        pmts = _within(road.pmt_emission_m[: lighting.n_pmts], lighting)
        classes = first_class(lighting.brightness, bool(starts.is_bundle[row]))
        hit_class = (
            classes + kinds[road.hit[hits]].astype(int) * N_PLACES + PLACE_OF_CELL[road.cell[hits]]
        )
        bins = np.searchsorted(RESIDUAL_EDGES_NS[1:-1], road.residual_ns[hits])
        np.add.at(seen.hits.reshape(-1, seen.hits.shape[-1]), (hit_class, bins), 1)
        seen.add_exposure(
            classes // (N_KINDS * N_PLACES),
            expected_pe=lighting.brightness * light,
            pmts=np.bincount(road.pmt_cell[pmts], minlength=len(light)),
            lit=np.bincount(road.cell[hits], minlength=len(light)),
            noise_per_ns=scene.batch.noise_per_ns[event],
        )


def _within(emission_m: Array, lighting: Lighting) -> Array:
    return np.flatnonzero((emission_m >= lighting.first_m) & (emission_m <= lighting.last_m))
