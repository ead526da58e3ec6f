"""An alignment: the geometry that a run would measure, from more events, for a file of its own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, each_loaded, loaded
from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.conditions.evidence import Fitted
from nemo_reco.conditions.measuring import Measurement
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.sample import Sample
from nemo_reco.conditions.stretch import Part, Stretch
from nemo_reco.io.alignment_file import read_alignment
from nemo_reco.io.events.registry import read_events
from nemo_reco.io.model_file import read_model
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.problem import pose_problem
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
_LEAST_TRACKS = 30
_MOST_EVENTS = 30_000  # that are fitted, spread evenly over all
_HELD_OUT_EVERY, _HELD_OUT_AMONG = 10, 4000
_RESIDUAL_EDGES_NS = np.arange(-20.0, 40.5, 1.0)
_PROMPT_NS = 3.0
FIXED = (
    "Muons cannot tell a common time, shift or rotation. So the mean offset of the strings that "
    "are not far off is zero, and the foot of each string stays where it is stated."
)


def align(
    events: Events | Name | Iterable[Events | Name],
    *,
    model: ResponseModel | Name | None = None,
    start: Alignment | Name | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
) -> Alignment:
    """Fit each string's time offset and lean, and each module's offset, to through-going muons.

    Parameters
    ----------
    events : Events, str or path, or an iterable of them
        Of one detector. Their truth is not used. Too few give wide errors; a cubic kilometre
        needs some ten thousand.
    model : ResponseModel, str or path, optional
        By default the one for the detector's module and water.
    start : Alignment, str or path, optional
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
    check_arguments(align, locals())
    model, start = loaded(model, read_model), loaded(start, read_alignment)
    inputs = [partial(InMemory, part) for part in each_loaded(events, read_events)]
    return align_inputs(inputs, model, start, ReconstructionSettings.of(settings), None, jobs)[0]


def align_inputs(
    inputs: Sequence[Callable[[], Source]],
    model: ResponseModel | None,
    start: Alignment | None,
    settings: ReconstructionSettings,
    max_events: int | None,
    jobs: int | None,
) -> tuple[Alignment, Detector]:
    """And the first one's detector. Each is opened twice, and is never held whole."""
    layout, first = layout_of(start) if start else None, None
    parts: list[Part] = []
    for index, opened in enumerate(inputs):
        with closing(opened()) as source:
            layout = _joined(layout, source)
            first, counts = source.detector if first is None else first, source.hit_counts()
        if max_events is not None:
            counts = counts[: max_events - sum(part.stop for part in parts)]
        if len(counts):
            parts.append(Part(index, "", "", 0, len(counts), int(counts.sum())))
    if layout is None or first is None or not parts:
        raise InputError("there are no events to align on")
    if (model := model_for(first, model)).provenance.get("guessed") == "medium":
        raise InputError("the model is not for this ice", "Make one with nemo-reco calibrate.")

    with (
        closing(_OneAtATime(inputs)) as read,
        Sample(Stretch(tuple(parts), layout), read, jobs, _MOST_EVENTS) as sample,
    ):
        read.repeats.check()
        if sample.damage or not sample.evidence:
            raise sample.damage or InputError("there are no hits to align on")
        measurement = Measurement(sample, model, settings, jobs, always_align=True)
        measurement.looks.is_wanted = lambda moments: ~_is_held_out(moments)
        if start:
            measurement.start_from(*_values_of(start, layout))
        measurement.follow_tracks()
        found = _as_alignment(measurement)
        record = {
            "n_events": sample.n_events,
            "earlier_alignments": sample.origin.alignments,
            "held_out": _held_out(measurement),
        }
    read_from = start.read_from if start else ()
    return replace(found, provenance=record | found.provenance, read_from=read_from), first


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


class _OneAtATime:
    """Reads the inputs, which are asked for in order."""

    def __init__(self, inputs: Sequence[Callable[[], Source]]) -> None:
        self._inputs, self.repeats = inputs, Repeats()
        self._open: dict[int, Source] = {}

    def __call__(self, index: int, start: int, stop: int) -> Events:
        if index not in self._open:
            self.close()
            self._open[index] = self._inputs[index]()
        events = self._open[index].read(start, stop)
        self.repeats.add_events(events, f"input {index + 1} ({self._open[index].path})")
        return events

    def close(self) -> None:
        if self._open:
            self._open.popitem()[1].close()


def _is_held_out(moments: Array) -> Array:
    return np.asarray((moments % _HELD_OUT_EVERY == 0) & (moments < _HELD_OUT_AMONG))


def _held_out(measurement: Measurement) -> dict[str, Any]:
    """The residuals of the hits that a fit gets, about the peaks of their mixtures."""

    def residuals_ns(fitted: Fitted) -> Array:
        hits = linearise(pose_problem(fitted.batch, fitted.tracks, fitted.chain.settings))
        return np.asarray(hits.residual_ns - hits.peak_ns)

    looks, held_out = measurement.looks, {"edges_ns": _RESIDUAL_EDGES_NS.tolist()}
    looks.is_wanted = _is_held_out
    for name, conditions in [("before", measurement.as_counted), ("after", measurement.conditions)]:
        looks.forget_tracks()
        found_ns = np.concatenate(
            [[], *looks.each(residuals_ns, conditions, range(len(looks.sample)))]
        )
        held_out[f"counts_{name}"] = np.histogram(found_ns, _RESIDUAL_EDGES_NS)[0].tolist()
        held_out[f"share_prompt_{name}"] = np.sum(abs(found_ns) < _PROMPT_NS) / max(
            len(found_ns), 1
        )
    return held_out


def _values_of(start: Alignment, layout: Layout) -> tuple[Array, Array]:
    """The layout is the start's, with any modules that it had not seen."""
    string_id = np.unique(layout.string_id)
    strings, modules = np.zeros((len(string_id), 3)), np.zeros(len(layout.module_id))
    strings[np.isin(string_id, start.strings["string_id"])] = string_values(start)
    modules[np.isin(layout.module_id, start.modules["module_id"])] = start.modules["offset_ns"]
    return strings, modules


def _as_alignment(measurement: Measurement) -> Alignment:
    """With the clocks of the last event, and with the current's mean bend in every lean."""
    conditions, last = measurement.conditions, measurement.sample.n_events - 1
    layout, geometry = conditions.layout, conditions.geometry
    links = measurement.evidence.get("links", {"moment": np.zeros(0), "string": np.zeros(0, int)})
    n_tracks, (_, own, modules) = len(np.unique(links["moment"])), geometry.epoch_at(last)
    if conditions.are_hits_unfit:
        raise InputError("the hits do not fit the detector", "nemo-reco run says in which way.")
    if n_tracks < _LEAST_TRACKS or np.isnan(own.errors).all():
        cause = f"only {n_tracks} of {last + 1:,} events have a usable track"
        raise InputError(cause, f"At least {_LEAST_TRACKS} are needed; thousands are better.")
    string_id, n_modules = np.unique(layout.string_id, return_counts=True)
    n_by_string = np.bincount(links["string"], minlength=len(string_id))
    (values, errors), tops_m = conditions.strings_at(last), geometry.bend_m[:, :2]
    values += np.outer(n_by_string > 0, [0, *tops_m.mean(axis=0)])
    # What a string's modules happen to have in common cannot be told from its own offset.
    variance = errors**2 + np.outer(modules.scatter**2 / n_modules, [1, 0, 0])
    variance[:, 1:] += tops_m.var(axis=0) + np.mean(geometry.bend_error_m**2, axis=0)
    strings = {
        "string_id": string_id,
        **dict(zip(STRING_VALUES, values.T.round(4), strict=True)),
        **dict(zip(STRING_ERRORS, np.sqrt(variance).T.round(4), strict=True)),
        "n_tracks": n_by_string,
    }
    of_modules = {
        "offset_ns": conditions.module_late_ns(last).round(3),
        "offset_error_ns": modules.errors.round(3),
    }
    left = {
        "string_ns": own.left[0],
        "module_ns": modules.left,
        "lean_m": np.sqrt(np.mean(own.left[1:] ** 2)),
    }
    record = {
        "version": __version__,
        "n_tracks": n_tracks,
        "fixed": FIXED,
        "far_strings": string_id[conditions.slipped_ns(last) != 0].tolist(),
    }
    left = {key: round(float(error), 4) for key, error in left.items()}
    return Alignment(strings, layout_columns(layout) | of_modules, left, layout.is_complete, record)
