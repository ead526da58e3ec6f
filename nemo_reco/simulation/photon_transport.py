"""The photon Monte Carlo behind the light tables: emission, scattering and absorption in water.

Photons leave the origin, about the z axis. Each time one crosses a scoring surface (cylinders
for a line of light, spheres for a point) it adds its survival probability over the cosine of
the crossing to the fluence there. A second pass over the same photons keeps an evenly weighted
sample of the crossings, from which the simulator later draws delays and arrival directions.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline, kernel
from nemo_reco.kernels.vectors import Vector, deflected, dot, moved
from nemo_reco.telescope.cherenkov import NS_PER_M, Medium, arrival_time

_RAYLEIGH_ANISOTROPY = 0.835
"""Water itself scatters as 1 + this·cos²θ."""
_PARTICLE_MEAN_COSINE = 0.924
"""Of the scattering on what floats in it."""
_LONGEST_PATH_M = 1200.0
_MOST_ABSORPTION_LENGTHS = 25.0
"""A photon is followed until it has gone either."""
_GRAZING_COSINE = 0.02
"""A flatter crossing counts as this one, or its weight would have no bound."""
NOMINAL_KAPPA = Medium().kappa
NOMINAL_NS_PER_M = Medium().group_index * NS_PER_M
"""The tables' delays count from light of this speed, whatever the water."""

SAMPLE_DELAY_NS, SAMPLE_AHEAD_M, SAMPLE_DIRECTION = range(3)
"""The columns of a sample. Its direction of travel has three: outwards, sideways and along z."""


class Spectrum(NamedTuple):
    """Water properties at wavelengths that are equally likely to be detected."""

    cos_cherenkov: Array
    ns_per_m: Array
    absorption_m: Array
    scattering_m: Array
    mean_cosine: float


class Tally(NamedTuple):
    radii_m: Array
    is_point: bool
    weight: Array
    """Running sums, shape (angle bins, radii); a line has one angle bin."""
    weight_per_sample: Array
    """Infinite in the first pass."""
    samples: Array
    """Shape (angle bins, radii, samples, columns)."""


@kernel
def transport(
    count: int, emission_cosines: Array, spectrum: Spectrum, tally: Tally, rng: np.random.Generator
) -> None:
    """Follow photons emitted at equally likely cosines, or at the Cherenkov angle if none."""
    for _ in range(count):
        colour = int(rng.random() * len(spectrum.ns_per_m))
        cosine = spectrum.cos_cherenkov[colour]
        if len(emission_cosines):
            cosine = emission_cosines[int(rng.random() * len(emission_cosines))]
        position, path_m = (0.0, 0.0, 0.0), 0.0
        direction = (math.sqrt(1.0 - cosine * cosine), 0.0, cosine)
        longest_m = min(_LONGEST_PATH_M, _MOST_ABSORPTION_LENGTHS * spectrum.absorption_m[colour])
        while path_m < longest_m:
            step_m = -spectrum.scattering_m[colour] * math.log(1.0 - rng.random())
            _score_step(position, direction, step_m, path_m, colour, spectrum, tally)
            position, path_m = moved(position, step_m, direction), path_m + step_m
            cosine = _scattering_cosine(spectrum.mean_cosine, rng)
            direction = deflected(direction, cosine, 2 * math.pi * rng.random())


@inline
def _scattering_cosine(mean_cosine: float, rng: np.random.Generator) -> float:
    """Henyey-Greenstein on particles, and as much Rayleigh scattering as gives this mean."""
    g = max(_PARTICLE_MEAN_COSINE, mean_cosine)
    if rng.random() < 1.0 - mean_cosine / g:
        while True:
            cosine = 2.0 * rng.random() - 1.0
            if rng.random() * (1.0 + _RAYLEIGH_ANISOTROPY) < 1.0 + _RAYLEIGH_ANISOTROPY * cosine**2:
                return cosine
    return (1.0 + g * g - ((1.0 - g * g) / (1.0 - g + 2.0 * g * rng.random())) ** 2) / (2.0 * g)


@inline
def _score_step(
    start: Vector,
    direction: Vector,
    step_m: float,
    path_m: float,
    colour: int,
    spectrum: Spectrum,
    tally: Tally,
) -> None:
    # The squared radius along the step is a·s² + 2b·s + c.
    with_z = 1.0 if tally.is_point else 0.0
    radial = (start[0], start[1], start[2] * with_z)
    a = direction[0] ** 2 + direction[1] ** 2 + with_z * direction[2] ** 2
    b, c = dot(radial, direction), dot(radial, radial)
    nearest = min(max(-b / a, 0.0), step_m)
    innermost = math.sqrt(max((a * nearest + 2.0 * b) * nearest + c, 0.0))
    outermost = math.sqrt(max(c, (a * step_m + 2.0 * b) * step_m + c))
    for shell in range(np.searchsorted(tally.radii_m, innermost), len(tally.radii_m)):
        radius = tally.radii_m[shell]
        if radius > outermost:
            break
        root = math.sqrt(max(b * b - a * (c - radius * radius), 0.0))
        for s in ((-b - root) / a, (-b + root) / a):
            if 0.0 < s <= step_m:
                survival = math.exp(-(path_m + s) / spectrum.absorption_m[colour])
                weight = survival / max(root / radius, _GRAZING_COSINE)
                time = (path_m + s) * spectrum.ns_per_m[colour]
                _score_crossing(moved(start, s, direction), direction, time, weight, shell, tally)


@inline
def _score_crossing(
    place: Vector, direction: Vector, time: float, weight: float, shell: int, tally: Tally
) -> None:
    radius, bins = tally.radii_m[shell], len(tally.weight)
    angle = min(int((place[2] / radius + 1.0) * 0.5 * bins), bins - 1) if tally.is_point else 0
    spacing, before = tally.weight_per_sample[angle, shell], tally.weight[angle, shell]
    tally.weight[angle, shell] += weight
    last = min(int((before + weight) / spacing + 0.5), tally.samples.shape[2])
    for slot in range(int(before / spacing + 0.5), last):
        flat = max(math.hypot(place[0], place[1]), 1e-12)
        direct = arrival_time(place[2], radius, NOMINAL_KAPPA)
        sample = tally.samples[angle, shell, slot]
        sample[SAMPLE_DELAY_NS] = time - (radius * NOMINAL_NS_PER_M if tally.is_point else direct)
        sample[SAMPLE_AHEAD_M] = place[2]
        sample[SAMPLE_DIRECTION] = (direction[0] * place[0] + direction[1] * place[1]) / flat
        sample[SAMPLE_DIRECTION + 1] = (direction[1] * place[0] - direction[0] * place[1]) / flat
        sample[SAMPLE_DIRECTION + 2] = direction[2]
