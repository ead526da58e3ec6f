"""How much light reaches the PMTs: the water's absorption, and the PMTs' efficiencies.

A muon's own brightness is unknown, so its light tells only ratios: between near and far PMTs, which
gives the absorption, and between one PMT and another. The scale comes from ⁴⁰K; see `potassium`.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.conditions.changes import Level
from nemo_reco.estimation.kalman_alignment import Scatter
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.light_evidence import light_on_modules
from nemo_reco.response.classes import LIGHT_DISTANCES_M
from nemo_reco.response.model import ResponseModel
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water, cherenkov_photons_per_m_nm

LEAST_TRACKS = 30
_WAVELENGTHS_NM = np.linspace(300, 600, 61)
_LINE_PATHS_M = LIGHT_DISTANCES_M * (1 + 0.55 / (1 + LIGHT_DISTANCES_M / 130))
_POINT_PATHS_M = LIGHT_DISTANCES_M * 1.1
"""The way that the light of a muon and of a shower has come, fitted to the photon Monte Carlo. Far
from a muon, most has come the short way, from showers that shine sideways."""
_PROMPT_SHARE = 0.83, 0.06
"""Of the effect of the absorption on all light, that which a fit sees, and its error. A fit takes
only the prompt hits, whose photons have come a shorter way."""
_TYPICAL_BY_ABSORPTION = 0.65
"""In murkier water a PMT sees a shorter piece of the track, and so more seldom one of its rare
large showers. Their typical light goes with this power of the absorption length."""
_LEAST_FADING = 0.0  # of 1 − ln of the absorption scale
_NEAREST_M = 15.0  # closer in, the width of a bundle decides the light
_SEGMENT_M = 100.0  # each piece of a track of this length has a brightness of its own
_MAY_START = 3.0  # a track whose Λ gains so much from a start may have light from its vertex
_TRACK_SCATTER = 0.4  # of what one track measures; it keeps a few bright ones from deciding
_MODULE_SCATTER = 0.7  # the same for one module beside one track
_BARE_FADING = 0.62
"""A muon's own light leaves on the Cherenkov cone, and so comes a longer way than that of its
showers, which a model mostly holds. Over the brightness, this is how much faster it fades."""
_MOST_FADING = 0.25  # of that, for a muon without any showers
_FROM_ABOVE = 1.35  # times that, since what seems one muon is often a few fainter ones
_BUNDLE_FADING = 0.25  # the same for a bundle, whose muons are faint however bright it is
_SHOWER_FADING = -0.045  # and for a muon that is all showers
_SHORT_FADING = 0.11
"""More for such a muon, by ln of how much shorter than `_USUAL_LENGTH_M` its lit stretch is. A
model allows for the brightness to vary along a long track. A short one is nearly as bright
throughout, so its near and far PMTs differ more."""
_USUAL_LENGTH_M = 1000.0
_LENGTHS_M = 300.0, 1300.0  # between which that was measured
_BRIGHT_FADING = 0.02
"""And by ln of how much brighter than `_USUAL_BRIGHTNESS` it is, as measured between these ends."""
_USUAL_BRIGHTNESS, _BRIGHTNESSES = 250.0, (10.0, 1000.0)
_FADING_ERROR = 0.027  # of these, at the least,
_FADING_ERROR_SHARE = 0.2  # and as a share of them
_UNORIENTED_FADING = -0.15  # that PMTs show if their directions are not known,
_UNORIENTED_ERROR = 0.1  # depending on where they really look
_FADING_BY_SCATTERING = 0.6
"""More scattering also makes the light fade, but unlike absorption it brings more to the PMTs that
look away. The *facing* is the slope of ln of a module's light with its PMTs' incidence, beyond the
model's. In the photon Monte Carlo the fading is this times (exp(−facing) − 1)."""
_FACING_ERROR = 0.05
_START_ERROR = 0.5  # of the fading and of the facing, if all tracks start
_MODULE_WIDTHS = np.geomspace(0.01, 1, 50)
_TOLERATED_MODULE_WIDTH = 0.1
_LOG_ODDS = 5.0  # that a larger scatter among the modules needs
_DEAF_INFORMATION = 8.0  # a string that should see about so many hits,
_DEAF_SHARE = 0.1  # and sees less than this share of them, looks deaf
_DEAF_LOG_ODDS = 1.5, -3.0  # of its being so, if it looks so and if it does not


class AtHome(NamedTuple):
    """What a model's own events gave. Its energy scale is right for these."""

    fading: float = 0.0
    facing: float = 0.0
    efficiency: float = 1.0

    @classmethod
    def of(cls, model: ResponseModel) -> "AtHome":
        return cls(**model.provenance.get("at_home", {}))


class Sea(NamedTuple):
    """The stated water, as the stated module sees it."""

    module: OpticalModule
    water: Water

    def log_transmission(self, path_m: Array) -> Array:
        """Of the light that the module can see. The water takes the colours unevenly."""
        spectrum = cherenkov_photons_per_m_nm(self.water, _WAVELENGTHS_NM)
        spectrum = spectrum * self.module.efficiency_at(_WAVELENGTHS_NM)
        depth = path_m[:, None] / self.water.absorption_at(_WAVELENGTHS_NM)
        return np.asarray(np.log(np.exp(-depth) @ spectrum / spectrum.sum() + 1e-300))

    def log_change(self, path_m: Array, absorption_scale: float) -> Array:
        return self.log_transmission(path_m / absorption_scale) - self.log_transmission(path_m)


@lru_cache(4)
def in_water(model: ResponseModel, sea: Sea, absorption_scale: float) -> ResponseModel:
    if absorption_scale == 1:
        return model
    line, point = (
        sea.log_change(path, absorption_scale ** _PROMPT_SHARE[0])
        for path in (_LINE_PATHS_M, _POINT_PATHS_M)
    )
    vertex = model.vertex._replace(log_light=model.vertex.log_light + point[:, None])
    yields, bare = np.exp(model.energy.log_yield), np.exp(model.energy.log_yield[0])
    typical = bare + (yields - bare) * absorption_scale**_TYPICAL_BY_ABSORPTION
    energy = model.energy._replace(log_yield=np.log(typical))
    return replace(model, log_light=model.log_light + line[:, None], vertex=vertex, energy=energy)


def light_evidence(
    batch: Batch, tracks: Array, sea: Sea, absorption_scale: float
) -> tuple[Columns, Columns, Columns]:
    """Tables by track, by module, and by track and string. The batch's model has this absorption.
    A track's score is by its *fading*, which is ln of how many times as much the water absorbs."""
    may_start = tracks["start_gain"] >= _MAY_START
    rows = light_on_modules(batch, tracks)
    rows = rows_where(rows, ~may_start[rows["track"]])
    score, information = rows["score"], rows["information"]
    of_strings = _deafness(rows, score, information, tracks, batch.detector.module_string)

    is_used = rows["distance_m"] > _NEAREST_M
    rows, score, information = rows_where(rows, is_used), score[is_used], information[is_used]
    track, step = rows["track"], np.floor(rows["emission_m"] / _SEGMENT_M)
    segment = np.unique(track + len(tracks) * step, return_inverse=True)[1]

    def mean(values: Array) -> Array:
        return np.asarray(
            np.bincount(segment, values) / (np.bincount(segment, information) + 1e-9)
        )[segment]

    path_m = _LINE_PATHS_M / (as_seen := absorption_scale ** _PROMPT_SHARE[0])
    slopes = 100 * (sea.log_transmission(1.01 * path_m) - sea.log_transmission(path_m))
    lever = np.interp(rows["distance_m"], LIGHT_DISTANCES_M, slopes)
    lever -= mean(information * lever)
    terms = {"score": score * lever, "information": information * lever**2}
    terms |= {name: rows[name] for name in ("facing_score", "facing_information")}
    of_tracks = {name: np.bincount(track, values, len(tracks)) for name, values in terms.items()}
    of_tracks |= {"event": tracks["event"], "may_start": may_start}
    of_tracks["applied"] = np.full(len(tracks), -np.log(as_seen))
    of_tracks["usual_fading"] = _usual_fading(tracks)
    weight = 1 / (1 + information * _MODULE_SCATTER**2)
    of_modules = {
        "module": rows["module"],
        "score": weight * (score - information * mean(score)),
        "information": weight * information,
    }
    return of_tracks, of_modules, of_strings


def _usual_fading(tracks: Array) -> Array:
    """What each would show in the model's own water."""
    bare_share = np.minimum(_BARE_FADING / _MOST_FADING / tracks["brightness"], 1.0)
    bare = _MOST_FADING * bare_share * np.where(tracks["dir_z"] < 0, _FROM_ABOVE, 1.0)
    length_m = np.nan_to_num(tracks["last_lit_m"] - tracks["first_lit_m"]).clip(*_LENGTHS_M)
    short = _SHORT_FADING * np.log(_USUAL_LENGTH_M / length_m)
    bright = _BRIGHT_FADING * np.log(tracks["brightness"].clip(*_BRIGHTNESSES) / _USUAL_BRIGHTNESS)
    more = np.where(tracks["is_bundle"], _BUNDLE_FADING, (short + bright) * (1 - bare_share))
    return np.asarray(bare + more + _SHOWER_FADING)


def _deafness(
    rows: Array, score: Array, information: Array, tracks: Array, string: Array
) -> Columns:
    _, first, pair = np.unique(
        rows["track"] * len(string) + string[rows["module"]], return_index=True, return_inverse=True
    )
    score, information = np.bincount(pair, score), np.bincount(pair, information)
    is_telling = information > _DEAF_INFORMATION
    looks_deaf = (score < (_DEAF_SHARE - 1) * information)[is_telling]
    return {
        "event": tracks["event"][rows["track"][first[is_telling]]],
        "module": rows["module"][first[is_telling]],
        "log_odds": np.where(looks_deaf, *_DEAF_LOG_ODDS),
    }


def absorption_scale(tracks: Columns, knots: Array, at_home: AtHome, is_oriented: bool) -> Level:
    """What other scattering explains of the fading is left alone: it hardly changes an energy."""
    if np.sum(tracks["information"] > 0) < LEAST_TRACKS:
        return Level.unmeasured(len(knots))
    information, weighted = _fading(tracks)
    weighted -= information * (at_home.fading if is_oriented else _UNORIENTED_FADING)
    scattered = _FADING_BY_SCATTERING * np.expm1(-other_facing(tracks, at_home))
    scattered = np.median([0.0, scattered, weighted.sum() / information.sum()])

    usual = np.average(tracks["usual_fading"] - _SHOWER_FADING, weights=information)
    error = _FADING_ERROR + _FADING_ERROR_SHARE * (usual + abs(scattered))
    error += _error_by_starts(tracks) + _UNORIENTED_ERROR * (not is_oriented)
    knot = np.searchsorted(knots, tracks["moment"], "right") - 1
    weighted = np.bincount(knot, weighted + information * (1 - scattered), len(knots))
    fading = Level.of(np.bincount(knot, information, len(knots)), weighted, error, _LEAST_FADING)
    (share, share_error), applied = _PROMPT_SHARE, 1 - fading.value
    scale, error = np.exp(applied / share), np.hypot(fading.error, applied * share_error) / share
    return Level(scale, scale * error, np.exp((1 - fading.likeliest) / share))


def other_facing(tracks: Columns, at_home: AtHome) -> float:
    """It is 0 unless the water clearly scatters more or less than the model's."""
    if np.sum(tracks["information"] > 0) < LEAST_TRACKS:
        return 0.0
    information, weighted = _facing(tracks)
    weighted += information * (1 - at_home.facing)
    error = _FACING_ERROR + _error_by_starts(tracks)
    return float(Level.of(information, weighted, error, -np.inf).value[0] - 1)


def _error_by_starts(tracks: Columns) -> float:
    """If many tracks start, those that seem not to have light from a vertex too."""
    return float(_START_ERROR * tracks["may_start"].mean() ** 2)


def light_at_home(tracks: Columns) -> AtHome:
    if np.sum(tracks["information"] > 0) < LEAST_TRACKS:
        return AtHome()
    both = _fading(tracks), _facing(tracks)
    return AtHome(*(round(float(weighted.sum() / known.sum()), 3) for known, weighted in both))


def _fading(tracks: Columns) -> tuple[Array, Array]:
    """By track: the information on it, and that times its value beyond the usual one."""
    information, weighted = _tempered(tracks["information"], tracks["score"])
    return information, weighted + information * (tracks["applied"] - tracks["usual_fading"])


def _facing(tracks: Columns) -> tuple[Array, Array]:
    """The same for all tracks together. A module of one PMT tells nothing."""
    information, weighted = _tempered(tracks["facing_information"], tracks["facing_score"])
    return information.sum(keepdims=True) + 1, weighted.sum(keepdims=True)


def _tempered(information: Array, score: Array) -> tuple[Array, Array]:
    """So that the errors follow from the tracks' own scatter."""
    weight = 1 / (1 + information.clip(0) * _TRACK_SCATTER**2)
    score, information = weight * score, weight * information.clip(0)
    misses = score - information * score.sum() / (information.sum() + 1e-9)
    trust = information.sum() / (np.sum(misses**2) + 1e-3)
    return trust * information, trust * score


def module_efficiencies(sums: Columns, n_modules: int) -> Array:
    """Over their mean. Their scatter gives the prior."""
    trust = sums["information"].sum() / (sums["scatter"].sum() + 1e-9)
    information, weighted = (
        trust * np.bincount(sums["module"], values, n_modules)
        for values in (sums["information"], sums["score"] + sums["information"] * sums["applied"])
    )
    found = Scatter.of(information, weighted, _MODULE_WIDTHS, _TOLERATED_MODULE_WIDTH)
    if found.log_odds < _LOG_ODDS:
        return np.ones(n_modules)
    efficiency = np.exp(weighted / (information + found.width**-2))
    return np.asarray(efficiency / efficiency.mean())
