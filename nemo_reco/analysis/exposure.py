"""What the weights of simulated events give: rates in a flux, and effective areas."""

from collections.abc import Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arguments import Name, check_arguments, each_loaded
from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.units import as_numbers
from nemo_reco.analysis.coverage import Range, is_filled
from nemo_reco.analysis.fluxes import STANDARD_FLUXES, Flux, FluxOfType, atmospheric, flux_of_type
from nemo_reco.analysis.jobs import Job, completed, jobs_in, trials_for
from nemo_reco.io.events.registry import read_events
from nemo_reco.io.folders import files_of
from nemo_reco.io.result_file import Source, is_result_file, read_results
from nemo_reco.tables.cuts import as_mask
from nemo_reco.tables.events import Events, concatenate_columns
from nemo_reco.tables.generation import (
    ATMOSPHERIC_MUONS,
    MUONS,
    NEUTRINOS,
    Generation,
    spectrum_integral,
)
from nemo_reco.tables.repeats import INSIST_ON_RESULTS, Repeats
from nemo_reco.tables.results import Results

Simulated = Events | Results | Sequence[Events | Results]
_ENERGY_AND_DIR_Z = {
    NEUTRINOS: ("neutrino_energy", "neutrino_dir_z"),
    MUONS: ("generated_energy", "dir_z"),
    ATMOSPHERIC_MUONS: ("bundle_energy", "dir_z"),
}


class Exposure(NamedTuple):
    """The primaries of some events, with weights that are divided by the trials."""

    generations: list[Generation]
    energy_gev: Array
    cos_zenith: Array
    pdg_type: Array
    """0 for muons."""
    weight: Array
    """Times the flux of the event's own type, a rate. For atmospheric muons it is the rate."""

    @classmethod
    def of(
        cls, simulated: Simulated, names: Sequence[str] = (), may_be_aimed: bool = False
    ) -> "Exposure":
        """An event counts against the trials of every job that could have made it. Those from one
        place on the sky give a rate, but no area and no background."""
        parts = [simulated] if isinstance(simulated, Events | Results) else list(simulated)
        jobs: list[Job] = []
        tables, repeats = [], Repeats()
        for number, part in enumerate(parts):
            name = names[number] if names else f"sample {number + 1}"
            of_part, job = jobs_in(part, name)
            if isinstance(part, Events):
                repeats.add_events(part, name)
            else:
                repeats.add_results(part, name)
            tables.append(
                _primaries(part, of_part[0].generation.primary) | {"job": job + len(jobs)}
            )
            jobs += of_part
        if not jobs:
            raise InputError("there are no events", "Give at least one sample.")
        aimed = next((job for job in jobs if job.generation.aimed_at), None)
        if aimed and not (may_be_aimed and len({job.generations for job in jobs}) == 1):
            cause = f"its events are all from {aimed.generation.aimed_at}, and stand for no others"
            raise InputError(cause, "Only event_rates takes them, and alone.", aimed.name)
        jobs, rows = completed(jobs), concatenate_columns(tables)
        repeats.check(INSIST_ON_RESULTS)
        trials = trials_for(jobs, rows)
        weight = np.nan_to_num(rows["weight"]) / np.where(trials > 0, trials, np.inf)
        generations = list(dict.fromkeys(thrown for job in jobs for thrown in job.generations))
        return cls(generations, rows["energy"], rows["cos_zenith"], rows["pdg_type"], weight)

    @property
    def primary(self) -> str:
        return self.generations[0].primary

    @property
    def types(self) -> list[int]:
        return sorted({pdg for thrown in self.generations for pdg in thrown.pdg_types or (0,)})

    def of_sign(self, sign: int) -> "Exposure":
        """The neutrinos alone, or the antineutrinos."""
        generations = [
            thrown.changed(pdg_types=types)
            for thrown in self.generations
            if (types := tuple(pdg for pdg in thrown.pdg_types if pdg * sign > 0))
        ]
        return self.take(self.pdg_type * sign > 0)._replace(generations=generations)

    def take(self, rows: Array) -> "Exposure":
        return Exposure(self.generations, *(column[rows] for column in self[1:]))

    def rates_hz(self, flux: FluxOfType) -> Array:
        rates = np.zeros(len(self.weight))
        known = np.isfinite(self.energy_gev * self.cos_zenith) & (self.weight != 0)
        events = self.take(known)
        rates[known] = events.weight * flux(events.energy_gev, events.cos_zenith, events.pdg_type)
        if not np.all(rates >= 0) or np.isinf(rates).any():
            raise InputError("the flux is negative or not a number for some events", "Mend it.")
        return rates

    def atmospheric_hz(self) -> Array:
        """The rates that the atmosphere gives, be they of neutrinos or of muons."""
        return self.weight if self.primary == ATMOSPHERIC_MUONS else self.rates_hz(atmospheric)

    def area_m2(
        self, energy_gev: Range, cos_zenith: Range, index: float
    ) -> tuple[float, float, int]:
        """The mean over what was generated of this bin, in a spectrum E^−index; its error; and its
        number of events. It is the mean of neutrinos and antineutrinos, and the sum of flavours."""
        in_bin = self.take(
            self._is_in("energy_gev", energy_gev) & self._is_in("cos_zenith", cos_zenith)
        )
        fluxes = np.zeros(max(map(abs, self.types), default=0) + 1)
        for pdg_type in self.types:
            fluxes[abs(pdg_type)] += self._flux_integral(pdg_type, energy_gev, cos_zenith, index)
        if not fluxes.any():
            return np.nan, np.nan, len(in_bin.weight)
        flux = fluxes.take(abs(in_bin.pdg_type).astype(int), mode="clip")
        areas = in_bin.weight * in_bin.energy_gev**-index / np.where(flux > 0, flux, np.inf)
        return areas.sum(), np.sqrt(np.sum(areas**2)), len(areas)

    def span(self, variable: str) -> Range:
        """Of ``energy_gev`` or ``cos_zenith``, over all generations."""
        ends = [end for generation in self.generations for end in getattr(generation, variable)]
        return min(ends), max(ends)

    def _is_in(self, variable: str, limits: Range) -> Array:
        """A muon that scattered out of the generated range counts at its edge."""
        (low, high), (least, most) = limits, self.span(variable)
        values = np.clip(getattr(self, variable), least, most)
        return np.asarray((values >= low) & ((values < high) | ((values == most) & (high == most))))

    def _flux_integral(
        self, pdg_type: int, energy_gev: Range, cos_zenith: Range, index: float
    ) -> float:
        covering = [thrown for thrown in self.generations if pdg_type in (thrown.pdg_types or (0,))]
        cells = product(
            _pieces(energy_gev, [thrown.energy_gev for thrown in covering]),
            _pieces(cos_zenith, [thrown.cos_zenith for thrown in covering]),
        )
        return sum(
            spectrum_integral(*energies, index) * (2 * np.pi * (cosines[1] - cosines[0]) or 1.0)
            for energies, cosines in cells
            if any(
                _holds(thrown.energy_gev, energies) and _holds(thrown.cos_zenith, cosines)
                for thrown in covering
            )
        )


def event_rates(
    simulated: Events | Source | Sequence[Events | Source],
    flux: Flux | None = None,
    *,
    selection: ArrayLike | None = None,
) -> Array:
    """The rate that each simulated event stands for. Sum it over those that you select.

    Parameters
    ----------
    simulated : Events, Results, str or path, or a list of them
        Every job of a production, also those without events. They may cover different types,
        currents, ranges and volumes. A selection by a mask keeps its trials.
    flux : str, function, path, array or dict, optional
        ``"atmospheric"`` (the sum of ``"conventional"`` and ``"prompt"``) or ``"astrophysical"``.
        Or your own, **per GeV m² s sr**, for neutrinos and antineutrinos of a flavour together: a
        function of energy and cos(zenith), or a CSV file or array with the columns energy,
        optionally cos_zenith, and flux. A dictionary gives one, or 0, for each PDG type. A table
        must cover the selected events, or end in a flux of 0. Atmospheric muons need none.
        The flux of a source at one place is per GeV m² s.
    selection : array_like of bool, optional
        For each event, whether it counts. The others get a rate of zero.

    Returns
    -------
    ndarray
        In hertz, for the events in the order given.

    Raises
    ------
    InputError
        If the events have no weights, or the flux does not suit or cover them.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(20, settings={"source": {"kind": "neutrinos"}})
    >>> per_year = nemo_reco.event_rates(events, "astrophysical").sum() * 3.156e7
    >>> bool(30 < per_year < 3000)
    True
    """
    check_arguments(event_rates, locals())
    exposure = Exposure.of(_read(simulated), may_be_aimed=True)
    if selection is not None:
        is_kept = as_mask(selection, len(exposure.weight))
        exposure = exposure._replace(weight=exposure.weight * is_kept)
    if exposure.primary == ATMOSPHERIC_MUONS:
        if flux is not None:
            raise InputError("atmospheric muons follow their own flux", "Leave out the flux.")
        return exposure.weight
    if flux is None:
        raise InputError(f"the rates of {exposure.primary} need a flux", "Give one.")
    chosen = flux_of_type(flux)
    if exposure.primary == MUONS and chosen in STANDARD_FLUXES.values():
        raise InputError(f"'{flux}' is a flux of neutrinos", "Give the muons' as a function.")
    if exposure.generations[0].aimed_at and chosen in STANDARD_FLUXES.values():
        raise InputError(f"'{flux}' is a diffuse flux", "Give the source's, per GeV m² s.")
    return exposure.rates_hz(chosen)


def effective_area(
    simulated: Events | Source | Sequence[Events | Source],
    energy_edges: ArrayLike,
    cos_zenith: Range | None = None,
    *,
    where: ArrayLike | None = None,
    index: float = 1.0,
    selection: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The effective area against the true energy, as the mean of neutrinos and antineutrinos.

    Flavours and currents are summed, so it goes with the flux of one flavour.

    Parameters
    ----------
    simulated : Events, Results, str or path, or a list of them
        As for `event_rates`: neutrinos, or single muons.
    energy_edges : array_like
        Of the bins, in GeV.
    cos_zenith : (float, float), optional
        The directions to average over; (−1, 0) is up-going. By default those that were thrown.
    where : array_like of bool, optional
        For each event, whether it is selected; by default all are, which is the trigger level.
    index : float
        Within a bin the area is averaged in a spectrum E^−index.
    selection : array_like of bool, optional
        Another name for `where`.

    Returns
    -------
    area, error : ndarray
        In m². NaN for a bin that was not thrown all over, for each of the samples' types.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(20, settings={"source": {"kind": "neutrinos"}})
    >>> area, error = nemo_reco.effective_area(events, [1e5, 1e7])
    >>> bool(50 < area[0] < 1000)
    True
    """
    check_arguments(effective_area, locals())
    exposure, edges = Exposure.of(_read(simulated)), as_numbers(energy_edges, "GeV", "energy_edges")
    if exposure.primary == ATMOSPHERIC_MUONS:
        raise InputError("atmospheric muons have no effective area", "Use event_rates.")
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] > 0 and np.all(np.diff(edges) > 0)):
        raise InputError(
            "the energy edges are not positive and rising", "Give two or more, in GeV."
        )
    is_kept = np.ones(len(exposure.weight), bool)
    for name, mask in {"where": where, "selection": selection}.items():
        is_kept &= mask is None or as_mask(mask, len(is_kept), name)
    exposure = exposure.take(is_kept)
    cosines = exposure.span("cos_zenith") if cos_zenith is None else cos_zenith
    limits = max(min(cosines), -1.0), min(max(cosines), 1.0)
    if limits[0] > limits[1]:
        raise InputError(f"cos_zenith cannot be {cosines}", "Give cosines: (-1, 0) is from below.")
    area, error, _ = np.transpose(
        [exposure.area_m2(pair, limits, index) for pair in pairwise(edges)]
    )
    is_known = [is_filled(exposure.generations, pair, limits) for pair in pairwise(edges)]
    return np.where(is_known, area, np.nan), np.where(is_known, error, np.nan)


def _read(simulated: Events | Source | Sequence[Events | Source]) -> list[Events | Results]:
    """A path may be of events or of results, and may be a folder or a pattern."""

    def parts_of(path: Name) -> Any:
        results = list(filter(is_result_file, files_of(Path(path)) or [Path(path)]))
        return [*map(read_results, results)] if results else read_events(path)

    groups: Any = each_loaded(simulated, parts_of)
    return [part for group in groups for part in (group if isinstance(group, list) else [group])]


def _primaries(part: Events | Results, primary: str) -> Columns:
    table, truth = part.table if isinstance(part, Events) else part.events, part.truth
    energy, dir_z = _ENERGY_AND_DIR_Z[primary]
    unknown = np.full(len(part), np.nan)
    places = [f"{vector}_{axis}" for vector in ("vertex", "neutrino_dir") for axis in "xyz"]
    return {
        "weight": table.get("weight", unknown),
        "energy": truth.get(energy, unknown),
        "cos_zenith": -truth.get(dir_z, unknown),
        "pdg_type": truth.get("neutrino_type", np.zeros(len(part), int)),
        "is_cc": truth.get("is_cc", np.zeros(len(part), bool)),
        "has_muon": np.isfinite(truth.get("dir_z", unknown)),
    } | {name: truth.get(name, unknown) for name in places}


def _pieces(limits: Range, ranges: list[tuple[float, ...]]) -> list[Range]:
    """A bin, cut at the ends of the generated ranges; or the single values among those."""
    low, high = limits
    ends = sorted({end for thrown in ranges for end in thrown if low < end < high} | {low, high})
    single = {(thrown[0], thrown[0]) for thrown in ranges if low <= thrown[0] == thrown[1] <= high}
    return [*pairwise(ends), *single]


def _holds(generated: tuple[float, ...], piece: Range) -> bool:
    return generated[0] <= piece[0] and piece[1] <= generated[1]
