"""What the weights of simulated events give: rates in a flux, and effective areas."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.events import Events, concatenate_columns
from nemo_reco.generation import ATMOSPHERIC_MUONS, MUONS, NEUTRINOS, Generation, spectrum_integral
from nemo_reco.repeats import Repeats
from nemo_reco.results import Results
from nemo_reco.study.fluxes import STANDARD_FLUXES, Flux, FluxOfType, flux_of_type

Simulated = Events | Results | Sequence[Events | Results]
Range = tuple[float, float]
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
    def of(cls, simulated: Simulated) -> "Exposure":
        """An event counts against the trials of every input that could have made it."""
        parts = [simulated] if isinstance(simulated, Events | Results) else list(simulated)
        numbers: dict[Generation, int] = {}
        rows = concatenate_columns([_primaries(part, numbers) for part in parts] or [{}])
        if len({generation.primary for generation in numbers}) != 1:
            cure = "Give neutrinos, muons and atmospheric muons apart."
            raise InputError("the events are not of one kind of primary", cure)
        trials, of_each = (
            np.zeros(len(rows["weight"])),
            np.bincount(rows["generation"], rows["trials"], len(numbers)),
        )
        for generation, number in numbers.items():
            is_covered = (rows["generation"] == number) | _covers(generation, rows)
            trials += is_covered * of_each[number] / max(len(generation.pdg_types), 1)
        repeats = Repeats()
        repeats.add(rows["event_id"], None, [rows[k] for k in ("event_id", "weight", "cos_zenith")])
        repeats.warn()
        weight = np.nan_to_num(rows["weight"]) / np.where(trials > 0, trials, np.inf)
        return cls(list(numbers), rows["energy"], rows["cos_zenith"], rows["pdg_type"], weight)

    @property
    def primary(self) -> str:
        return self.generations[0].primary

    @property
    def types(self) -> list[int]:
        return sorted(
            {one for generation in self.generations for one in generation.pdg_types or (0,)}
        )

    def of_sign(self, sign: int) -> "Exposure":
        """The neutrinos alone, or the antineutrinos."""
        kept = (
            one._replace(pdg_types=tuple(own for own in one.pdg_types if own * sign > 0))
            for one in self.generations
        )
        own = self.take(self.pdg_type * sign > 0)
        return own._replace(generations=[one for one in kept if one.pdg_types])

    def take(self, rows: Array) -> "Exposure":
        return Exposure(self.generations, *(column[rows] for column in self[1:]))

    def rates_hz(self, flux: FluxOfType) -> Array:
        rates, known = np.zeros(len(self.weight)), np.isfinite(self.energy_gev * self.cos_zenith)
        own = self.take(known)
        rates[known] = own.weight * flux(own.energy_gev, own.cos_zenith, own.pdg_type)
        return rates

    def area_m2(
        self, energy_gev: Range, cos_zenith: Range, index: float
    ) -> tuple[float, float, int]:
        """The mean over the types and over what was generated of this bin, in a spectrum E^−index;
        its error; and its number of events."""
        own = self.take(
            self._is_in("energy_gev", energy_gev) & self._is_in("cos_zenith", cos_zenith)
        )
        rates = own.weight * own.energy_gev**-index
        flux = (
            sum(self._flux_integral(one, energy_gev, cos_zenith, index) for one in self.types)
            or np.nan
        )
        return rates.sum() / flux, np.sqrt(np.sum(rates**2)) / flux, len(rates)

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
        own = [one for one in self.generations if pdg_type in (one.pdg_types or (0,))]
        cells = product(
            _pieces(energy_gev, [one.energy_gev for one in own]),
            _pieces(cos_zenith, [one.cos_zenith for one in own]),
        )
        return sum(
            spectrum_integral(*energies, index) * (2 * np.pi * (cosines[1] - cosines[0]) or 1.0)
            for energies, cosines in cells
            if any(
                _holds(one.energy_gev, energies) and _holds(one.cos_zenith, cosines) for one in own
            )
        )


def event_rates(simulated: Simulated, flux: Flux | None = None) -> Array:
    """The rate that each simulated event stands for. Sum it over those that you select.

    Parameters
    ----------
    simulated : Events, Results, or a list of them
        All events of each file, before any selection, since they carry the number of trials. The
        files may be jobs of one production, or cover different types, currents and ranges.
    flux : str, function, path, array or dict, optional
        ``"atmospheric"`` (the sum of ``"conventional"`` and ``"prompt"``) or ``"astrophysical"``.
        Or your own, **per GeV m² s sr**, for neutrinos and antineutrinos of a flavour together: a
        function of energy and cos(zenith), or a CSV file or array with the columns energy,
        optionally cos_zenith, and flux. A dictionary gives one for each PDG type. Atmospheric
        muons need none.

    Returns
    -------
    ndarray
        In hertz, for the events in the order given.

    Raises
    ------
    InputError
        If the events have no weights, or the flux does not suit them.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(20, settings={"source": {"kind": "neutrinos"}})
    >>> per_year = nemo_reco.event_rates(events, "astrophysical").sum() * 3.156e7
    >>> bool(30 < per_year < 3000)
    True
    """
    exposure = Exposure.of(simulated)
    if exposure.primary == ATMOSPHERIC_MUONS:
        if flux is not None:
            raise InputError("atmospheric muons follow their own flux", "Leave out the flux.")
        return exposure.weight
    if flux is None:
        raise InputError(f"the rates of {exposure.primary} need a flux", "Give one.")
    chosen = flux_of_type(flux)
    if exposure.primary == MUONS and chosen in STANDARD_FLUXES.values():
        raise InputError(f"'{flux}' is a flux of neutrinos", "Give the muons' as a function.")
    return exposure.rates_hz(chosen)


def effective_area(
    simulated: Simulated,
    energy_edges: ArrayLike,
    cos_zenith: Range = (-1.0, 1.0),
    *,
    where: ArrayLike | None = None,
    index: float = 1.0,
) -> tuple[Array, Array]:
    """The effective area against the true energy, as the mean of neutrinos and antineutrinos.

    Parameters
    ----------
    simulated : Events, Results, or a list of them
        As for `event_rates`: neutrinos, or single muons.
    energy_edges : array_like
        Of the bins, in GeV.
    cos_zenith : (float, float)
        The directions to average over; (−1, 0) is up-going.
    where : array_like of bool, optional
        For each event, whether it is selected; by default all are, which is the trigger level.
    index : float
        Within a bin the area is averaged in a spectrum E^−index.

    Returns
    -------
    area, error : ndarray
        In m². A bin is averaged over the part of it that was generated, and is NaN without one.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(20, settings={"source": {"kind": "neutrinos"}})
    >>> area, error = nemo_reco.effective_area(events, [1e5, 1e7])
    >>> bool(50 < area[0] < 1000)
    True
    """
    exposure, edges = Exposure.of(simulated), np.asarray(energy_edges, float)
    if exposure.primary == ATMOSPHERIC_MUONS:
        raise InputError("atmospheric muons have no effective area", "Use event_rates.")
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] > 0 and np.all(np.diff(edges) > 0)):
        raise InputError(
            "the energy edges are not positive and rising", "Give two or more, in GeV."
        )
    if where is not None:
        mask = np.asarray(where)
        if mask.shape != exposure.weight.shape or mask.dtype != bool:
            cause = f"'where' is not one true or false for each of {len(exposure.weight):,} events"
            raise InputError(cause)
        exposure = exposure.take(mask)
    limits = min(cos_zenith), max(cos_zenith)
    area, error, _ = np.transpose(
        [exposure.area_m2(pair, limits, index) for pair in pairwise(edges)]
    )
    return area, error


def _primaries(part: Events | Results, numbers: dict[Generation, int]) -> Columns:
    """Generations that are new to `numbers` are added to it."""
    table = part.table if isinstance(part, Events) else part.events
    records: list[dict[str, Any]] = [part.metadata]
    if isinstance(part, Results):
        records = [source.get("metadata", {}) for source in part.metadata.get("inputs", [{}])]
    generations = [one for record in records if (one := Generation.of(record))]
    if len(generations) < len(records) or "weight" not in table or not part.truth:
        raise InputError(
            "these events have no weights, or it is not known how they were generated",
            "Give simulated neutrinos, muons or atmospheric muons, and read unlike files apart.",
        )
    count, truth = len(table["weight"]), part.truth
    energy, dir_z = _ENERGY_AND_DIR_Z[generations[0].primary]
    own_numbers = np.array([numbers.setdefault(one, len(numbers)) for one in generations])
    return {
        "generation": own_numbers[table.get("input_index", np.zeros(count, int))],
        "event_id": table["event_id"],
        "weight": table["weight"],
        "trials": table["livetime_s" if "livetime_s" in table else "n_thrown"],
        "energy": truth.get(energy, np.full(count, np.nan)),
        "cos_zenith": -truth[dir_z],
        "pdg_type": truth.get("neutrino_type", np.zeros(count, int)),
        "current": np.where(truth.get("is_cc", np.zeros(count, bool)), "cc", "nc"),
    }


def _covers(generation: Generation, rows: Columns) -> Array:
    is_covered = np.ones(len(rows["weight"]), bool)
    if generation.pdg_types:
        is_covered &= np.isin(rows["pdg_type"], generation.pdg_types)
        is_covered &= np.isin(rows["current"], generation.currents)
    for name, limits in [("energy", generation.energy_gev), ("cos_zenith", generation.cos_zenith)]:
        is_covered &= not limits or (rows[name] >= limits[0]) & (rows[name] <= limits[1])
    return is_covered


def _pieces(limits: Range, ranges: list[tuple[float, ...]]) -> list[Range]:
    """A bin, cut at the ends of the generated ranges; or the single values among those."""
    low, high = limits
    ends = sorted({end for one in ranges for end in one if low < end < high} | {low, high})
    single = {(one[0], one[0]) for one in ranges if low <= one[0] == one[1] <= high}
    return [*pairwise(ends), *single]


def _holds(generated: tuple[float, ...], piece: Range) -> bool:
    return generated[0] <= piece[0] and piece[1] <= generated[1]
