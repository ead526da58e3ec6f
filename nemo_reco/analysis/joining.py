"""Several results as one sample.

Results of the same events are set side by side, and results of different events are pooled. Events
are recognised by their content, because files are moved and renamed.
"""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arguments import loaded
from nemo_reco._support.arrays import Array, common_columns
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.analysis.accuracy import has_truth
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.sample import Fit, Sample
from nemo_reco.conditions.occupancy import pooled_modules
from nemo_reco.conditions.verdict import health_of
from nemo_reco.io.result_file import Source, each_result, read_results
from nemo_reco.settings.simulation import Source as SourceSettings
from nemo_reco.tables.columns import no_neutrinos
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.tables.origin import Simulation
from nemo_reco.tables.provenance import InputRecord, first_unlike
from nemo_reco.tables.repeats import INSIST_ON_RESULTS, Repeats
from nemo_reco.tables.results import Results

Named = Sequence[tuple[str, Results]]


class _Part(NamedTuple):
    """A set of events, in the order of the first file that has them."""

    file: str
    results: Results
    keys: Array
    fits: list[Fit]


def name_of(source: Source, number: int) -> str:
    return f"results {number}" if isinstance(source, Results) else str(source)


def named_results(sources: Sequence[Source], first: int = 1) -> Iterator[tuple[str, Results]]:
    """Each file of a folder or pattern is read in its turn. Those in memory are numbered."""
    for number, given in enumerate(sources, first):
        for source in each_result(given):
            yield name_of(source, number), loaded(source, read_results)


def join(files: Named) -> Sample:
    """Atmospheric muons that come with neutrinos are their background."""
    by_primary = defaultdict(list)
    for file, results in files:
        by_primary[results.provenance.primary].append((file, results))
    if set(by_primary) != {NEUTRINOS, ATMOSPHERIC_MUONS}:
        return _joined(files)
    neutrinos, muons = _joined(by_primary[NEUTRINOS]), _joined(by_primary[ATMOSPHERIC_MUONS])
    _check_one_detector(neutrinos.inputs + muons.inputs, files[-1][0])
    notes = [f"Of the atmospheric muons: {note}" for note in muons.notes]
    return replace(neutrinos, background=muons, notes=neutrinos.notes + notes)


def _joined(files: Named) -> Sample:
    parts: list[_Part] = []
    for file, results in files:
        if not results.tracks:
            raise InputError("there are no tracks", "Make them with nemo-reco run.", file)
        _add(parts, file, results)
    jobs = {part.file: part.results for part in parts}
    parts = [part for part in parts if len(part.keys)] or parts[:1]
    repeats = Repeats()
    for part in parts:
        repeats.add_results(part.results, part.file)
    repeats.check(INSIST_ON_RESULTS)
    for part in parts[1:]:
        _check_poolable(parts[0], part)
    sample = _pooled(parts)
    _check_one_detector(sample.inputs, parts[-1].file)
    return _weighted(sample, jobs)


def _add(parts: list[_Part], file: str, results: Results) -> None:
    keys = _event_keys(results)
    for part in parts:
        if 0 < len(keys) == len(part.keys) and np.array_equal(np.sort(keys), np.sort(part.keys)):
            rows = np.argsort(keys, kind="stable")[np.argsort(np.argsort(part.keys, kind="stable"))]
            for fit in (fit.take(rows) for fit in _fits(file, results)):
                if not any(_are_equal(fit, known) for known in part.fits):
                    part.fits.append(fit)
            return
    parts.append(_Part(file, results, keys, list(_fits(file, results))))


def _event_keys(results: Results) -> Array:
    """A hash of each event. Ids and hit counts repeat from file to file, so it needs the truth or,
    failing that, the name of the input."""
    events, count = results.events, len(results)
    names = [Path(record.path).name for record in results.provenance.inputs]
    origin = np.array([hash(name) for name in names])[events.get("input_index", [0] * count)]
    if results.truth:
        bits = results.truth["dir_x"].astype(np.float64).view(np.int64)
        origin = np.where(has_truth(results.truth, count), bits, origin)
    keys = origin.astype(np.int64)
    for name in ("event_id", "run_id", "frame_index", "n_hits"):
        keys = keys * 1_000_003 + np.nan_to_num(events.get(name, np.zeros(count))).astype(np.int64)
    return keys


def _fits(file: str, results: Results) -> Iterator[Fit]:
    settings = results.provenance.stated_settings.model_dump(exclude={"loss_profile", "site"})
    models = [model.sha256 for model in results.provenance.response_model]
    recipe, seconds = json.dumps([settings, models], sort_keys=True), results.seconds
    for method, tracks in results.tracks.items():
        covariance, residuals = results.covariance.get(method), results.residuals.get(method)
        search_s = seconds.get("search", np.nan) if method in seconds else np.nan
        times = np.array([seconds.get(method, np.nan), search_s])
        yield Fit(method, recipe, file, tracks, covariance, residuals, times)


def _are_equal(fit: Fit, other: Fit) -> bool:
    return fit.method == other.method and all(
        np.array_equal(fit.tracks[name], other.tracks[name], equal_nan=True)
        for name in ("dir_x", "pos_x", "angular_error", "energy")
    )


def _simulations(results: Results) -> list[Simulation | None]:
    """The distinct ways in which the inputs were simulated; None for one that was not. Weights
    make up for differences in the neutrinos or atmospheric muons that were thrown."""
    primary, distinct = results.provenance.primary, []
    for origin in results.provenance.origins:
        simulation = origin.simulation and origin.simulation.changed(seed=None)
        if simulation and primary in (NEUTRINOS, ATMOSPHERIC_MUONS):
            settings = simulation.settings.updated({"source": SourceSettings(kind=primary)})
            simulation = simulation.changed(settings=settings, generation_surface=None)
        if simulation not in distinct:
            distinct.append(simulation)
    return distinct


def _by_recipe(part: _Part) -> list[Fit]:
    return sorted(part.fits, key=lambda fit: (fit.method, fit.recipe))


def _check_poolable(first: _Part, part: _Part) -> None:
    def traits(events: _Part) -> dict[str, Any]:
        return {
            "only one of the two has truth": bool(events.results.truth),
            "they were not simulated with the same settings": _simulations(events.results),
            "their methods differ": [fit.method for fit in _by_recipe(events)],
            "their settings or models differ": [fit.recipe for fit in _by_recipe(events)],
        }

    wanted = traits(first)
    for difference, found in traits(part).items():
        if found != wanted[difference]:
            cause = f"its events cannot be pooled with those of {first.file}: {difference}"
            raise InputError(cause, "Add --compare to set them side by side.", part.file)


def _check_one_detector(inputs: list[InputRecord], file: str) -> None:
    if unlike := first_unlike(inputs):
        cause = "the events of {} and of {} are from different detectors, and cannot be pooled"
        raise InputError(cause.format(*unlike), "Run each apart, and add --compare.", file)
    # A result without an outline of its detector has only these hints.
    hints = {(Path(record.geometry or "").name, record.format) for record in inputs}
    if len(hints) > 1 and not all(record.detector for record in inputs):
        message = "events of different formats or detector files are pooled. Is it one detector?"
        warnings.warn(message, InputWarning, stacklevel=2)


def _pooled(parts: list[_Part]) -> Sample:
    pooled = {same[0]: _concatenated(same) for same in zip(*map(_by_recipe, parts), strict=True)}
    fits, first = parts[0].fits, parts[0].results
    events = common_columns([part.results.events for part in parts])
    truth = common_columns([part.results.truth for part in parts])
    simulations, notes = _simulations(first), []
    if len(parts) > 1:
        notes.append(f"{len(parts)} sets of events are pooled.")
    if len(simulations) > 1:
        notes.append("The inputs were not simulated with the same settings, and are pooled.")
    inputs = [record for part in parts for record in part.results.provenance.inputs]
    modules = pooled_modules(part.results.modules for part in parts)
    examinations = [found for part in parts for found in part.results.provenance.examinations]
    ends = np.cumsum([len(part.results.provenance.inputs) for part in parts])
    periods = [
        part.results.periods.with_inputs(np.arange(end - len(part.results.provenance.inputs), end))
        for part, end in zip(parts, ends, strict=True)
    ]
    return Sample(
        {_label(fit, fits): pooled[fit] for fit in fits},
        events,
        truth,
        None,
        first.provenance.response_model,
        notes,
        showers=common_columns([part.results.showers for part in parts]),
        neutrinos=np.concatenate([_neutrinos(part.results) for part in parts]),
        inputs=inputs,
        modules=modules,
        health=health_of(examinations, events, inputs) if modules else None,
        periods=Periods.joined(periods),
    )


def _neutrinos(results: Results) -> Array:
    return results.neutrinos if len(results.neutrinos) else no_neutrinos(results.events["event_id"])


def _weighted(sample: Sample, jobs: dict[str, Results]) -> Sample:
    """Files without events count too."""
    if not (len(sample) and sample.truth):
        return sample
    try:
        return replace(sample, exposure=Exposure.of([*jobs.values()], [*jobs]))
    except InputError as error:
        note = f"There is no effective area or rate: {error}"
        if all(job.provenance.primary for job in jobs.values()):
            warnings.warn(note, InputWarning, stacklevel=2)
        return replace(sample, notes=[*sample.notes, note])


def _label(fit: Fit, among: list[Fit]) -> str:
    if sum(other.method == fit.method for other in among) == 1:
        return fit.method
    return f"{fit.method} ({short_names(other.file for other in among)[fit.file]})"


def short_names(files: Iterable[str]) -> dict[str, str]:
    """Without folders and endings. Those that are then alike are numbered in their order."""
    short = {}
    for file in files:
        name = Path(file).name.removesuffix(".h5").removesuffix(".reco")
        short[file] = name if name.strip("*.") else "sample"
    names = list(short.values())
    return {
        file: name if names.count(name) == 1 else f"{name} {names[:row].count(name) + 1}"
        for row, (file, name) in enumerate(short.items())
    }


def _concatenated(fits: Sequence[Fit]) -> Fit:
    if len(fits) == 1:
        return fits[0]
    covariances = [fit.covariance for fit in fits if fit.covariance is not None]
    residuals = [fit.residuals for fit in fits if fit.residuals is not None]
    return replace(
        fits[0],
        residuals=np.concatenate(residuals) if len(residuals) == len(fits) else None,
        tracks=np.concatenate([fit.tracks for fit in fits]),
        covariance=np.concatenate(covariances) if len(covariances) == len(fits) else None,
        seconds=np.sum([fit.seconds for fit in fits], axis=0),
    )
