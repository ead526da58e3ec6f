"""Align a detector on events in memory or in files."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.conditions.aligner import Aligner
from nemo_reco.conditions.first_events import working_part
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.offset_fit import Solution
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.alignment import (
    STRING_ERRORS,
    STRING_VALUES,
    Alignment,
    layout_columns,
    layout_of,
    string_values,
)
from nemo_reco.tables.events import Events
from nemo_reco.tables.repeats import Repeats
from nemo_reco.tables.sources import InMemory, Source
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.layout import Layout

_MOST_STRINGS = 1000
_CHUNK_EVENTS = 200
_HELD_OUT_EVERY, _HELD_OUT_AMONG = 10, 4000
_RESIDUAL_EDGES_NS = np.arange(-20.0, 40.5, 1.0)
_PROMPT_NS = 3.0
FIXED = (
    "Muons cannot tell a common time, shift or rotation. So the mean offset of the strings that "
    "are not far off is zero, and the foot of each string stays where it is stated."
)


def align(
    events: Events | Iterable[Events],
    *,
    model: ResponseModel | None = None,
    start: Alignment | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
) -> Alignment:
    """Fit each string's time offset and lean, and each module's offset, to through-going muons.

    Parameters
    ----------
    events : Events or iterable of Events
        Of one detector. Their truth is not used. Too few give wide errors; a cubic kilometre
        needs some ten thousand.
    model : ResponseModel, optional
        By default the one for the detector's module and water.
    start : Alignment, optional
        An earlier one to start from. The result includes it.
    settings : ReconstructionSettings or dict, optional
        As for `reconstruct`.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.

    Returns
    -------
    Alignment
        In nanoseconds and metres, for the `alignment` of `reconstruct`.

    Raises
    ------
    InputError
        If fewer than 30 events have a usable track, or they are of different detectors.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(100, settings={"miscalibration": {"string_ns": 3}})
    >>> alignment = nemo_reco.align(events)
    >>> nemo_reco.reconstruct(events[:2], alignment=alignment).tracks["gsf"]["status"].tolist()
    [0, 0]
    """
    parts = [events] if isinstance(events, Events) else events
    inputs = [partial(InMemory, part) for part in parts]
    return align_inputs(inputs, model, start, ReconstructionSettings.of(settings), None, jobs)[0]


def align_inputs(
    inputs: Sequence[Callable[[], Source]],
    model: ResponseModel | None,
    start: Alignment | None,
    settings: ReconstructionSettings,
    max_events: int | None,
    jobs: int | None,
) -> tuple[Alignment, Detector]:
    """And the first one's detector. Each is opened several times, and is never held whole."""
    layout, first = layout_of(start) if start else None, None
    counts: list[int] = []
    for opened in inputs:
        with closing(opened()) as source:
            layout = _joined(layout, source)
            first = source.detector if first is None else first
            count = len(source.hit_counts())
            counts.append(count if max_events is None else min(count, max_events - sum(counts)))
    if layout is None or first is None:
        raise InputError("there are no events to align on")

    def stream() -> Iterator[Events]:
        for opened, count in zip(inputs, counts, strict=True):
            if count:
                with closing(opened()) as source:
                    detector = working_part(source)
                    for rows in chunk_ranges(source.hit_counts(), 0, count, _CHUNK_EVENTS):
                        yield replace(source.read(*rows), detector=detector)

    aligner = Aligner(layout, model_for(first, model), settings, jobs)
    return _aligned(aligner, stream, sum(counts), start), first


def describe_alignment(alignment: Alignment) -> str:
    strings, record = alignment.strings, alignment.provenance
    n_strings = len(strings["string_id"])
    lines = [f"alignment of {n_strings} strings, from {record.get('n_tracks', 0):,} tracks"]
    for what, table, columns, unit in [
        ("strings' offsets", strings, STRING_VALUES[:1] + STRING_ERRORS[:1], "ns"),
        ("leans", strings, STRING_VALUES[1:] + STRING_ERRORS[1:], "m"),
        ("modules' offsets", alignment.modules, ("offset_ns", "offset_error_ns"), "ns"),
    ]:
        squares = np.square([table[name] for name in columns]).reshape(2, -1)
        value, error = np.sqrt(squares.mean(axis=1))
        lines.append(f"{what}: {value:.2f} {unit} rms, with errors of {error:.2f} {unit}")
    if far := record.get("far_strings"):
        lines.append(f"far off: strings {', '.join(map(str, far))}")
    if len(unseen := strings["string_id"][strings["n_tracks"] == 0]):
        lines.append(f"no track, and so not measured: strings {', '.join(map(str, unseen))}")
    if held := record.get("held_out"):
        before, after = held["share_prompt_before"], held["share_prompt_after"]
        shares = f"{before:.1%} before, and {after:.1%} after"
        lines.append(f"hits of held-out events within {_PROMPT_NS:g} ns of their peak: {shares}")
    return "\n".join([*lines, FIXED])


def _joined(layout: Layout | None, source: Source) -> Layout:
    detector, file = source.detector, source.path if isinstance(source.path, Path) else None
    if not 2 <= (count := len(np.unique(detector.string_id))) <= _MOST_STRINGS:
        cure = f"An alignment needs 2 to {_MOST_STRINGS:,}."
        raise InputError(f"the detector has {count:,} strings", cure, file)
    try:
        return Layout.of(detector) if layout is None else layout.joined(Layout.of(detector))
    except InputError as error:
        cause = f"the events are of different detectors: {error.cause}"
        raise InputError(cause, "Align each apart.", file) from None


def _aligned(
    aligner: Aligner, stream: Callable[[], Iterator[Events]], n_events: int, start: Alignment | None
) -> Alignment:
    repeats, n_checked = Repeats(), 0
    earlier: list[str] = []

    def batches(limit: int, held_out: bool = False) -> Iterator[Events]:
        nonlocal n_checked
        done = 0
        for events in stream():
            if done >= limit:
                return
            if done == n_checked:
                repeats.add_events(events)
                earlier[:] = events.origin.alignments
                n_checked += len(events)
            number = done + np.arange(len(events))
            is_held = (number % _HELD_OUT_EVERY == 0) & (number < _HELD_OUT_AMONG)
            is_wanted = (is_held == held_out) & (number < limit)
            yield events if is_wanted.all() else events[is_wanted]
            done += len(events)

    found = aligner.solve(batches, n_events, _as_solution(aligner, start))
    repeats.warn()
    held_out = {"edges_ns": _RESIDUAL_EDGES_NS.tolist()}
    for name, solution in [("before", aligner.nothing()), ("after", found)]:
        residuals_ns = aligner.residuals_ns(batches(_HELD_OUT_AMONG, True), solution)
        held_out[f"counts_{name}"] = np.histogram(residuals_ns, _RESIDUAL_EDGES_NS)[0].tolist()
        n_prompt = np.sum(abs(residuals_ns) < _PROMPT_NS)
        held_out[f"share_prompt_{name}"] = n_prompt / max(len(residuals_ns), 1)
    record = {"n_events": n_events, "earlier_alignments": earlier, "held_out": held_out}
    return _as_alignment(aligner, found, record)


def _as_solution(aligner: Aligner, start: Alignment | None) -> Solution:
    """The layout is the start's, with any modules that it had not seen."""
    found, layout = aligner.nothing(), aligner.layout
    if start:
        strings = np.isin(np.unique(layout.string_id), start.strings["string_id"])
        modules = np.isin(layout.module_id, start.modules["module_id"])
        found.strings[strings] = string_values(start)
        found.modules[modules] = start.modules["offset_ns"]
    return found


def _as_alignment(aligner: Aligner, found: Solution, record: dict[str, Any]) -> Alignment:
    string_id, n_modules = np.unique(aligner.layout.string_id, return_counts=True)
    # What a string's modules happen to have in common cannot be told from its own offset.
    errors = np.sqrt(
        found.string_variance + np.outer(found.module_width_ns**2 / n_modules, [1, 0, 0])
    )
    strings = {
        "string_id": string_id,
        **dict(zip(STRING_VALUES, found.strings.T.round(4), strict=True)),
        **dict(zip(STRING_ERRORS, errors.T.round(4), strict=True)),
        "n_tracks": aligner.n_by_string.copy(),
    }
    modules = layout_columns(aligner.layout) | {
        "offset_ns": found.modules.round(3),
        "offset_error_ns": np.sqrt(found.module_variance).round(3),
    }
    # A fit meets each string about as often as the alignment did.
    time_variance, *lean_variances = np.average(found.string_variance, 0, aligner.n_by_string)
    remaining = {
        "string_ns": time_variance,
        "module_ns": found.module_variance.mean(),
        "lean_m": np.mean(lean_variances),
    }
    record |= {"version": __version__, "n_tracks": aligner.n_tracks, "fixed": FIXED}
    record["far_strings"] = string_id[found.is_far.any(axis=1)].tolist()
    remaining = {key: round(float(np.sqrt(variance)), 4) for key, variance in remaining.items()}
    return Alignment(strings, modules, remaining, aligner.layout.is_complete, record)
