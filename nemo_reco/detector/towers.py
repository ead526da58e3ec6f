"""A grid of NEMO-style towers, built from the few numbers of a geometry file."""

import tomllib
from dataclasses import dataclass

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS
from nemo_reco._support.options import Options, option
from nemo_reco._support.resources import bundled
from nemo_reco.detector.geometry import SENSORS, Detector

_PMTS_PER_STOREY = 4


@dataclass(frozen=True, kw_only=True)
class TowerLayout(Options):
    """Towers of horizontal bars, with a downward and an outward PMT at each end of a bar."""

    name: str = option("", "a label for people")
    sensor: str = option("pmt10", "the kind of PMT", choices=SENSORS)
    towers_x: int = option(1, "towers along x", low=1, high=1000)
    towers_y: int = option(1, "towers along y", low=1, high=1000)
    tower_spacing_m: float = option(140.0, "between neighbouring towers", low=1, high=1e4)
    storeys: int = option(18, "storeys in a tower", low=1, high=1000)
    storey_spacing_m: float = option(40.0, "between storeys", low=0.1, high=1e3)
    bar_length_m: float = option(20.0, "between the two ends of a storey", low=0.1, high=1e3)
    storey_rotation_deg: float = option(90.0, "from one bar to the next", low=-360, high=360)


def build_towers(layout: TowerLayout) -> Detector:
    """The detector of a layout, centred on the origin. A bar end is a module."""
    count = layout.towers_x * layout.towers_y * layout.storeys * _PMTS_PER_STOREY
    if count > MAX_PMTS:
        raise InputError(f"{count:,} PMTs are more than the limit of {MAX_PMTS:,}")
    shape = (layout.towers_x, layout.towers_y, layout.storeys, 2, 2)
    column, row, storey, end, is_horizontal = np.indices(shape).reshape(5, -1)
    bearing = np.radians(layout.storey_rotation_deg * storey) + np.pi * end
    outward = np.stack([np.cos(bearing), np.sin(bearing), np.zeros(count)], axis=1).round(15)
    bar_centre = np.stack(
        [
            (column - (layout.towers_x - 1) / 2) * layout.tower_spacing_m,
            (row - (layout.towers_y - 1) / 2) * layout.tower_spacing_m,
            (storey - (layout.storeys - 1) / 2) * layout.storey_spacing_m,
        ],
        axis=1,
    )
    return Detector.from_arrays(
        bar_centre + outward * layout.bar_length_m / 2,
        direction=np.where(is_horizontal[:, None], outward, [0.0, 0.0, -1.0]),
        module_id=np.arange(count) // 2,
        string_id=column * layout.towers_y + row,
        sensor=layout.sensor,
    )


def tower_detector(**changes: float | str) -> Detector:
    """Build the NEMO detector, or a variation of it.

    Parameters
    ----------
    **changes : float or str
        Keys of its geometry file: ``towers_x``, ``towers_y``, ``tower_spacing_m``, ``storeys``,
        ``storey_spacing_m``, ``bar_length_m``, ``storey_rotation_deg``, ``sensor`` and ``name``.

    Returns
    -------
    Detector
        Centred on the origin.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.tower_detector(towers_x=3, tower_spacing_m=100)
    <Detector: 1944 PMTs on 27 strings>
    """
    nemo = tomllib.loads(bundled("geometry/nemo.toml").read_text(encoding="utf-8"))
    return build_towers(TowerLayout.from_mapping(nemo).updated(changes))
