"""The search's rough idea of a muon's prompt light: a formula, where fits look up a table."""

from typing import NamedTuple

from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import f32
from nemo_reco.reconstruction.hits.pulses import SURE_STRENGTH
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.response.classes import INCIDENCE_CELLS, distance_cell

_NEAR_M, _PEAK_OVER_NEAR = 20.0, 2.5
"""The formula's height is the light table's at this distance, times this."""
_FADING_M = 25.0
_BACK_ACCEPTANCE = 0.04
_BARE_BRIGHTNESS, _REACH_POWER, _MOST_REACH = 3.0, 1 / 6, 3.0
_ROAD_M, _ROAD_M_PER_REACH, _ROAD_M_PER_STRENGTH = 100.0, 50.0, 14.0


class RoughLightModel(NamedTuple):
    signal_over_noise_ns: float
    """Of a single photoelectron on a PMT that faces the track from close by."""
    reach: float
    """Scales all distances: 1 for a bare muon, 3 for the brightest."""


@inline
def rough_light_model(event: EventContext, brightness: float) -> RoughLightModel:
    near_light = event.response.light[distance_cell(_NEAR_M) + INCIDENCE_CELLS - 1]
    reach = min(max((brightness / _BARE_BRIGHTNESS) ** _REACH_POWER, 1.0), _MOST_REACH)
    return RoughLightModel(_PEAK_OVER_NEAR * near_light / event.noise_per_ns, reach)


@inline
def prompt_light(
    distance_squared: float, incidence: float, fading_per_m2: float
) -> tuple[float, float]:
    """As a fraction, which is about 1 for a PMT that faces the track from close by."""
    facing = f32(0.5) * (f32(1) + incidence)
    falloff = f32(1) + distance_squared * fading_per_m2
    return f32(_BACK_ACCEPTANCE) + facing * facing, falloff * falloff


@inline
def fading_per_m2(light: RoughLightModel) -> float:
    return f32(1.0 / (_FADING_M * light.reach) ** 2)


@inline
def rough_road_m(light: RoughLightModel, strength: float) -> float:
    """How far from the track a pulse is still worth a look."""
    for_strength = f32(_ROAD_M_PER_STRENGTH) * min(strength, f32(SURE_STRENGTH))
    return f32(_ROAD_M + _ROAD_M_PER_REACH * (light.reach - 1.0)) + for_strength
