"""What each simulated job generated, and so how many trials could have made each event."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.tables.events import Events
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, Generation
from nemo_reco.tables.origin import Generated
from nemo_reco.tables.provenance import IN_MEMORY, InputRecord
from nemo_reco.tables.results import Results
from nemo_reco.tables.trials import counted_once, job_numbers, trials_of
from nemo_reco.telescope.volume import Cylinder

_PURE_FROM_EVENTS, _PURE_FROM_REPEATS = 40, 5
"""A file shows what it holds with so many events. Files that never mix do with so many beyond
their first."""
_RATE_FACTOR, _RATE_SIGMAS = 1.5, 2.5
"""Jobs of one production agree in their rates within the first, or by chance."""


class Job(NamedTuple):
    name: str
    generation: Generation
    merged: tuple[Generation, ...]
    """Of a file that joins several productions. Its weights hold their numbers of trials."""
    trials: float
    """For each type of neutrino; or seconds."""
    selections: list[Any]
    n_events: int
    rate_hz: float
    """Both as generated, where that is known."""

    @property
    def generations(self) -> tuple[Generation, ...]:
        return self.merged or (self.generation,)


def jobs_in(part: Events | Results, name: str) -> tuple[list[Job], Array]:
    """And each event's place among them. `name` is for those that do not know their file."""
    table = part.table if isinstance(part, Events) else part.events
    inputs = (
        [InputRecord(metadata=part.origin)] if isinstance(part, Events) else part.provenance.inputs
    )
    named = [
        (job, Path(job.file or record.path.removeprefix(IN_MEMORY) or name).name)
        for record in inputs
        for job in record.metadata.each_job
    ]
    number, jobs = job_numbers(table, [record.metadata for record in inputs]), []
    counts, carried = (
        np.bincount(number, weights, len(named)) for weights in (None, trials_of(table))
    )
    for (job, file), count, trials in zip(named, counts, carried, strict=True):
        generation = job.generation
        if generation is None or (count and ("weight" not in table or not part.truth)):
            raise InputError(
                "these events have no weights, or it is not known how they were generated",
                "Give simulated neutrinos, muons or atmospheric muons.",
                file,
            )
        trials += part._spare_share * job.spare_trials
        made = job.generated or Generated(n_events=count, trials=trials)
        jobs.append(
            Job(
                file,
                generation,
                tuple(production.generation for production in job.merged if production.generation),
                trials / max(len(generation.pdg_types), 1),
                job.selections,
                made.n_events,
                made.n_events / made.trials if made.trials else np.nan,
            )
        )
    return jobs, number


def completed(jobs: Sequence[Job]) -> list[Job]:
    """With what their headers leave open, where the others show it."""
    kinds = {job.generation.primary: job.name for job in jobs}
    if len(kinds) != 1:
        which = ", ".join(f"{name} has {kind}" for kind, name in kinds.items())
        cure = "Give neutrinos, muons and atmospheric muons apart."
        raise InputError(f"the events are not of one kind of primary ({which})", cure)
    if ATMOSPHERIC_MUONS in kinds:
        _check_thresholds(jobs)
    found, by_setup = list(jobs), defaultdict(list)
    for row, job in enumerate(jobs):
        for field in {"pdg_types", "currents"} & set(job.generation.unstated):
            by_setup[job.generation.setup, field].append(row)
    for (_, field), rows in by_setup.items():
        for row, kinds_made in zip(rows, _kinds_made([jobs[k] for k in rows], field), strict=True):
            generation = found[row].generation.changed(**{field: kinds_made})
            found[row] = found[row]._replace(generation=generation)
    return found


def _kinds_made(jobs: list[Job], field: str) -> list[tuple[Any, ...]]:
    """A job of a few events may lack a type, or a current, by chance."""
    seen = [getattr(job.generation, field) for job in jobs]
    everything = tuple(sorted(set().union(*seen)))
    if len(everything) < 2 or max(map(len, seen)) > 1:
        sizes = (job.n_events for job in jobs)
        return [
            of_job if n >= _PURE_FROM_EVENTS else everything
            for of_job, n in zip(seen, sizes, strict=True)
        ]
    fewest = min(jobs, key=lambda job: job.n_events)
    if not fewest.n_events or sum(job.n_events - 1 for job in jobs) < _PURE_FROM_REPEATS:
        what = "neutrinos" if field == "pdg_types" else "currents"
        cause = f"its header does not say which {what} were generated, and its events are too few"
        raise InputError(cause, "Give the jobs of each kind apart, and add the rates.", fewest.name)
    return seen


def _check_thresholds(jobs: Sequence[Job]) -> None:
    """MUPAGE does not record its threshold, so its jobs are pooled only if they have one rate."""
    unstated = [job for job in jobs if not job.generation.energy_gev]
    busiest = max(jobs, key=lambda job: job.n_events and job.rate_hz)
    for job in unstated:
        ratio = busiest.rate_hz / job.rate_hz if job.n_events else 1.0
        chance = _RATE_SIGMAS * np.sqrt(1 / max(job.n_events, 1) + 1 / max(busiest.n_events, 1))
        if len(unstated) < len(jobs) or ratio > _RATE_FACTOR * (1 + chance) ** 2:
            raise InputError(
                "its header does not record a threshold on the bundles' energy, so its live time "
                "cannot be pooled with that of other muons",
                "State it with nemo-reco convert --bundle-threshold GEV, or 0 for none.",
                job.name,
            )


def trials_for(jobs: Sequence[Job], rows: Columns) -> Array:
    """For each event, those of every job that could have made it."""
    alike = defaultdict(list)
    for number, job in enumerate(jobs):
        alike[job.generations].append(number)
    trials = np.zeros(len(rows["job"]))
    for generations, numbers in alike.items():
        is_covered = np.isin(rows["job"], numbers)
        for generation in generations if len(alike) > 1 else ():
            is_covered |= _covers(generation, rows)
        trials += is_covered * counted_once([(jobs[k].selections, jobs[k].trials) for k in numbers])
    return trials


def _covers(generation: Generation, rows: Columns) -> Array:
    is_covered = np.ones(len(rows["job"]), bool)
    if generation.pdg_types:
        is_covered &= np.isin(rows["pdg_type"], generation.pdg_types)
        is_covered &= np.isin(np.where(rows["is_cc"], "cc", "nc"), generation.currents)
    for name, limits in [("energy", generation.energy_gev), ("cos_zenith", generation.cos_zenith)]:
        is_covered &= not limits or (rows[name] >= limits[0]) & (rows[name] <= limits[1])
    if generation.surface_m:
        *centre, radius_m, height_m = generation.surface_m
        enter_m, leave_m = Cylinder(np.array(centre), radius_m, height_m).crossing(
            vectors(rows, "vertex"), vectors(rows, "neutrino_dir")
        )
        has_range = rows["has_muon"] & (not generation.is_contained)
        is_covered &= (leave_m > np.maximum(enter_m, 0)) & ((enter_m <= 0) | has_range)
    return is_covered
