"""Tables of the light that reaches a PMT from a line or a point: made, stored and loaded."""

import hashlib
import io
import logging
import zipfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.resources import bundled, cache_dir, store_in_cache
from nemo_reco.simulation.photon_transport import (
    SAMPLE_AHEAD_M,
    SAMPLE_DELAY_NS,
    SAMPLE_DIRECTION,
    Spectrum,
    Tally,
    transport,
)
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.optical_module import SENSORS, OpticalModule
from nemo_reco.telescope.water import Water, cherenkov_photons_per_m_nm

RADII_M = np.geomspace(0.5, 600.0, 40)
MUON, DELTA_RAYS, SMALL_SHOWERS, N_LINES = range(4)
"""The rows of the line table."""
FINE_STEPS_PER_ROOT_M = 40.0
FINE_RADII_M = (
    np.arange(FINE_STEPS_PER_ROOT_M * RADII_M[-1] ** 0.5 + 2) / FINE_STEPS_PER_ROOT_M
) ** 2
DIRECTION_SCALE = 127.0
"""A unit vector's components are stored in a byte each."""
PHOTONS = 400_000
"""They are followed for each line."""
_POINT_PHOTONS_FACTOR = 5
"""A point needs more, since they are shared among its bins of angle."""
_ANGLE_BINS = 40
_KEPT_OF_LINE = 2048
_KEPT_OF_POINT = 256
"""The photons that stand for each row and radius."""
_SAMPLE = np.dtype(
    [
        ("delay_ns", "f4"),
        ("ahead_m", "f4"),  # how far along the line it arrives from where it was emitted
        ("direction", "i1", 3),  # of travel (outwards, sideways, along), times `DIRECTION_SCALE`
    ],
    align=True,
)
_STORED = {"delay_ns": np.float16, "ahead_m": np.float16, "direction": np.int8}


class LightTable(NamedTuple):
    """Indexed by row (the kind of line, or a bin of cosine about a shower's axis) and radius."""

    log_fluence: Array
    """Photoelectrons per m² of head-on PMT: for a line as bright as a bare muon, or for a shower
    with one metre of charged track."""
    samples: Array
    """Equally likely photons, on a third axis; see `_SAMPLE`."""
    fluence: Array
    """The same light at the `FINE_RADII_M`, row after row."""
    brightest: Array
    """The largest of those at each radius."""


class LightTables(NamedTuple):
    line: LightTable
    point: LightTable


@cache
def light_tables(module: OpticalModule, water: Water, photons: int = PHOTONS) -> LightTables:
    """Those of the two sensors in the default water are shipped; others are made once."""
    digest = _digest(module, water)
    for sensor in SENSORS if photons == PHOTONS else ():
        if digest == _digest(OpticalModule(like=sensor), Water()):
            return _load(bundled(f"data/light_{sensor}.npz"))
    path = cache_dir() / f"light2_{digest}_{photons}.npz"
    with suppress(OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
        return _load(path)
    if photons == PHOTONS:
        logging.getLogger("nemo_reco").info("Tabulating light in this water (up to a minute).")
    packed = io.BytesIO()
    save(tabulate(module, water, photons), packed)
    store_in_cache(path, packed.getvalue())
    return _load(io.BytesIO(packed.getvalue()))


def _digest(module: OpticalModule, water: Water) -> str:
    """Of all that the tables depend on."""
    spectrum, photoelectrons_per_m = _detected_spectrum(module, water)
    values = np.hstack([*spectrum, photoelectrons_per_m]).astype(np.float32)
    return hashlib.sha256(values.tobytes()).hexdigest()[:24]


def tabulate(module: OpticalModule, water: Water, photons: int = PHOTONS) -> LightTables:
    """Run the photon Monte Carlo, from a fixed seed."""
    spectrum, photoelectrons_per_m = _detected_spectrum(module, water)
    # Emission per steradian of delta rays and of showers, as parametrised in KM3NeT's Jpp.
    cosine = np.linspace(-1, 1, 20_001)
    delta_rays = _quantiles(cosine, np.exp(-1.25 * abs(cosine - 0.9) ** 1.3), 20_000)
    showers = _quantiles(cosine, np.exp(-5.4 * abs(cosine - 1 / 1.35) ** 0.35), 20_000)
    lines = [
        _tally(photons, emission, spectrum, is_point=False)
        for emission in (np.empty(0), delta_rays, showers)
    ]
    point_photons = _POINT_PHOTONS_FACTOR * photons
    point = _tally(point_photons, showers, spectrum, is_point=True)
    line_fluence = np.concatenate([line.weight for line in lines]) / photons / (2 * np.pi * RADII_M)
    point_fluence = point.weight / point_photons / (4 * np.pi * RADII_M**2 / _ANGLE_BINS)
    line_samples = np.concatenate([line.samples for line in lines])
    point.samples[..., SAMPLE_AHEAD_M] = 0.0
    return LightTables(
        _packed(photoelectrons_per_m * line_fluence, line_samples),
        _packed(photoelectrons_per_m * point_fluence, point.samples),
    )


def save(tables: LightTables, path: Path | io.BytesIO) -> None:
    arrays = {}
    for shape, table in tables._asdict().items():
        arrays[f"{shape}_log_fluence"] = table.log_fluence
        arrays |= {f"{shape}_{name}": table.samples[name].astype(_STORED[name]) for name in _STORED}
    np.savez(path, **arrays)  # compressed, it would add a tenth to the start of a simulation


def _load(path: Path | io.BytesIO) -> LightTables:
    names = "log_fluence", *_STORED
    with np.load(path) as file:
        stored = ([file[f"{shape}_{name}"] for name in names] for shape in LightTables._fields)
        return LightTables(*(_table(*columns) for columns in stored))


def _table(log_fluence: Array, delay_ns: Array, ahead_m: Array, direction: Array) -> LightTable:
    samples = np.zeros(delay_ns.shape, _SAMPLE)
    samples["delay_ns"], samples["ahead_m"], samples["direction"] = delay_ns, ahead_m, direction
    # Far out, where the nodes are wide apart, light fades exponentially in the distance itself.
    fine = np.exp([np.interp(FINE_RADII_M, RADII_M, row, right=-np.inf) for row in log_fluence])
    fine = fine.astype(np.float32)
    return LightTable(log_fluence, samples, fine.ravel(), fine.max(axis=0))


def _detected_spectrum(module: OpticalModule, water: Water) -> tuple[Spectrum, float]:
    grid = np.linspace(300.0, 600.0, 601)
    detected = cherenkov_photons_per_m_nm(water, grid) * module.efficiency_at(grid)
    wavelength = _quantiles(grid, detected, 2000)
    spectrum = Spectrum(
        cos_cherenkov=1 / water.phase_index_at(wavelength),
        ns_per_m=water.group_index_at(wavelength) * NS_PER_M,
        absorption_m=water.absorption_at(wavelength),
        scattering_m=water.scattering_at(wavelength),
        mean_cosine=water.mean_cosine,
    )
    return spectrum, float(detected.sum() * (grid[1] - grid[0]))


def _quantiles(grid: Array, density: Array, count: int) -> Array:
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp((np.arange(count) + 0.5) / count, cumulative / cumulative[-1], grid)


def _tally(photons: int, emission: Array, spectrum: Spectrum, is_point: bool) -> Tally:
    cells = (_ANGLE_BINS if is_point else 1, len(RADII_M))
    kept = _KEPT_OF_POINT if is_point else _KEPT_OF_LINE
    spacing = np.full(cells, np.inf)
    for _ in range(2):
        samples = np.zeros((*cells, kept, SAMPLE_DIRECTION + 3))
        tally = Tally(RADII_M, is_point, np.zeros(cells), spacing, samples)
        transport(photons, emission, spectrum, tally, np.random.default_rng(1))
        spacing = tally.weight / kept
    return tally


def _packed(fluence: Array, samples: Array) -> LightTable:
    return _table(
        log_fluence=np.log(fluence + 1e-30),
        delay_ns=samples[..., SAMPLE_DELAY_NS].astype(np.float32),
        ahead_m=samples[..., SAMPLE_AHEAD_M].astype(np.float32),
        direction=np.round(samples[..., SAMPLE_DIRECTION:] * DIRECTION_SCALE).astype(np.int8),
    )
