"""Put PMTs in modules, which so far are only places."""

from collections.abc import Sequence

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.limits import check_pmt_count
from nemo_reco.kernels.vectors import even_directions
from nemo_reco.telescope.coordinates import direction_of
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.optical_module import OpticalModule

_RINGS_DEG: dict[int, dict[float, Sequence[int]]] = {
    # Angles from straight up, with the bearings of the PMTs at each.
    31: {
        180.0: [0],
        **dict.fromkeys([148.2, 107.2, 56.3], range(30, 360, 60)),
        **dict.fromkeys([123.7, 72.8], range(0, 360, 60)),
    },
    3: {135.0: [0, 120, 240]},
    2: {180.0: [0], 90.0: [0]},
    1: {180.0: [0]},
}
_RADIUS_M = {3: 0.55, 2: 0.0, 1: 0.0}
_USUAL_RADIUS_M = 0.2


def usual_directions_deg(count: int) -> Array:
    """Those of Baikal-GVD, NEMO, ANTARES or KM3NeT; any other number is spread evenly."""
    if count in _RINGS_DEG:
        return np.array([(polar, at) for polar, turns in _RINGS_DEG[count].items() for at in turns])
    x, y, z = even_directions(count).T
    return np.degrees(np.column_stack([np.arccos(z), np.arctan2(y, x)])).round(1)


def equipped(bare: Detector, bearing: Array, module: OpticalModule) -> Detector:
    """`bare` has a row for each module, whose azimuths count from its `bearing`."""
    polar, turn = np.radians(module.pmt_directions_deg).T
    check_pmt_count(len(bare) * len(polar))
    row, pmt = np.indices((len(bare), len(polar))).reshape(2, -1)
    direction = directions(polar[pmt], bearing[row] + turn[pmt])
    usual_m = _RADIUS_M.get(len(polar), _USUAL_RADIUS_M)
    return Detector.from_arrays(
        bare.position[row] + (usual_m if module.radius_m is None else module.radius_m) * direction,
        direction=direction,
        pmt_id=bare.pmt_id if len(polar) == 1 else None,
        module_id=bare.module_id[row],
        string_id=bare.string_id[row],
        enabled=bare.enabled[row],
        sensor=bare.sensor,
        medium=bare.medium,
    )


def directions(polar: Array | float, bearing: Array) -> Array:
    """Rounded, so that those along an axis are exactly so."""
    return direction_of(*np.broadcast_arrays(polar, bearing)).round(15) + 0.0
