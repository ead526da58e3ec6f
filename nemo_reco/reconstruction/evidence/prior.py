"""What a hypothesis costs in Λ before any hit is seen: −ln of its prior odds against a plain muon
that crosses the detector. These are orders of magnitude, and are not fitted."""

from nemo_reco._support.arrays import Record
from nemo_reco.kernels.jit import inline

STEEPEST_BUNDLE = 0.1
"""Bundles come from above: only a track with a smaller dir_z may be one."""
START_COST = 4.0
"""Of a muon that starts among the PMTs, but not at a shower."""
_BUNDLE_COST = 1.0
VERTEX_COST = 5.0
"""Of a shower beside a muon, with its place and energy."""
_STOPPING_BRIGHTNESS = 3.0  # above it, the cost of stopping grows in proportion


@inline
def sources_cost(hypothesis: Record) -> float:
    has_both = hypothesis.shower_gev > 0.0 and hypothesis.brightness > 0.0
    return (_BUNDLE_COST if hypothesis.is_bundle else 0.0) + (VERTEX_COST if has_both else 0.0)


@inline
def stop_cost(track: Record) -> float:
    """A brighter muon has ever more energy than it could lose in the detector."""
    return float(START_COST * max(track.brightness / _STOPPING_BRIGHTNESS, 1.0))
