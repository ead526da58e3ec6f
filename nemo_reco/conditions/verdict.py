"""A result's ``health``: what was found in all its stretches, pooled, and in plain words."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nemo_reco._support.arrays import Columns
from nemo_reco.conditions.livetime import livetime_s
from nemo_reco.settings.reconstruction import CalibrationError
from nemo_reco.tables.health import (
    DEAF,
    MISFIT,
    MISTIMED,
    NOISY,
    SILENT,
    UNFIT,
    UNFIT_CHARGES,
    UNFIT_SIZE,
    UNFIT_TIMES,
    Examined,
    Fault,
    Health,
    Instant,
    ModelFigures,
    ResolutionFigures,
    StringDisagreement,
)
from nemo_reco.tables.provenance import InputRecord, Provenance
from nemo_reco.telescope.dates import date_text

_LEVELS = {
    "absorption_scale": "the water's absorption length",
    "efficiency": "the PMTs' efficiency",
    "upward_efficiency": "the efficiency of the PMTs that look up",
}
_MOST_FITTING = 0.15  # a model counts as fitting if its light is corrected by less than this share
_MOST_NAMED = 12  # strings or modules in one sentence
_MOST_SPANS = 3  # times in one sentence
_MOST_SENTENCES = 8  # for one kind of fault
_WITHHELD = "so nothing is selected and energies are NaN"
_SENTENCES = {
    SILENT: "{who} silent{when}",
    NOISY: "{who} noisy or flashing{when}, and left out",
    DEAF: "{who} deaf to the muons{when}, and left out. A clock may be off by more than an event "
    "lasts",
    MISTIMED: "{who} {how}{when}{done}",
    MISFIT: "the model did not fit, which an earlier release could not mend. Run the events again",
    UNFIT_TIMES: f"the hits' times do not fit the detector{{when}}, {_WITHHELD}. Check the "
    "detector file, and that times are in nanoseconds and positions in metres",
    UNFIT_SIZE: f"a detector of another size explains the hits better{{when}}, {_WITHHELD}. "
    "Check that the detector file is the one of these events",
    UNFIT_CHARGES: f"the charges are not in photoelectrons{{when}}, {_WITHHELD}. Divide them "
    "by that of one",
}


class Verdict(NamedTuple):
    """For a page."""

    state: str
    """``alarm``, ``sound``, or ``unchecked`` if the tracks were too few to tell."""
    sentences: list[str]

    @classmethod
    def of(cls, health: Health) -> "Verdict":
        found = problems(health)
        is_checked = any("the clocks" not in part.untested for part in health.examinations)
        state = "alarm" if found else "sound" if is_checked else "unchecked"
        return cls(state, [*(found or [all_clear(health)]), *measurements(health)])


def with_health(
    provenance: Provenance, examinations: Iterable[Examined], events: Columns
) -> Provenance:
    health, measured = health_of(examinations, events, provenance.inputs), {}
    strings = string_disagreement(health)
    if strings and any(part.are_strings_corrected for part in health.examinations):
        measured = {"string_ns": strings.string_ns, "lean_m": strings.lean_m}
    stated = provenance.settings.calibration_error
    measured = {key: size for key, size in measured.items() if getattr(stated, key) is None}
    return provenance.changed(
        health=health,
        string_disagreement=strings or provenance.string_disagreement,
        measured_errors=CalibrationError(**measured) if measured else provenance.measured_errors,
    )


def health_of(
    examinations: Iterable[Examined], events: Columns, inputs: list[InputRecord]
) -> Health:
    """Parts of one job may have examined the same events, which count once."""
    examinations = list({part.model_dump_json(): part for part in examinations}.values())
    faults = [fault for part in examinations for fault in part.faults]

    def named(kind: str, part: str) -> list[int]:
        return sorted(
            {id_ for fault in faults if fault.kind == kind for id_ in getattr(fault, part)}
        )

    model, live_s = _pooled_model([part.model for part in examinations]), livetime_s(events, inputs)
    hits_fit = not any(fault.kind in UNFIT for fault in faults)
    resolution = (
        _pooled_resolution([part.resolution for part in examinations]) if hits_fit else None
    )
    is_tested = any(not {"the water", "the timing"} & set(part.untested) for part in examinations)
    is_tested &= not model or model.low_noise == 1
    misfits = any(fault.kind in (*UNFIT, MISFIT) for fault in faults) or bool(
        model and any(_misfits(model))
    )
    return Health(
        silent_strings=named(SILENT, "strings"),
        silent_modules=named(SILENT, "modules"),
        noisy_modules=named(NOISY, "modules"),
        n_silent_pmts=max((part.n_silent_pmts for part in examinations), default=0),
        mistimed_strings=sorted({*named(MISTIMED, "strings"), *named(DEAF, "strings")}),
        mistimed_modules=named(MISTIMED, "modules"),
        hits_fit=hits_fit,
        model_fits=not misfits if misfits or is_tested else None,
        resolution_deg=resolution.resolution_deg if resolution else None,
        event_rate_hz=live_s and len(events["event_id"]) / live_s,
        livetime_s=live_s,
        model=model,
        resolution=resolution,
        examinations=examinations,
    )


def string_disagreement(health: Health) -> StringDisagreement | None:
    """The largest in any stretch; None without enough tracks."""
    parts = [part.strings for part in health.examinations if part.strings]
    largest = (
        {name: max(getattr(part, name) for part in parts) for name, _ in parts[0]} if parts else {}
    )
    return StringDisagreement.of(largest) if parts else None


def _pooled_model(parts: list[ModelFigures]) -> ModelFigures | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    pooled = {
        name: max(getattr(part, name) for part in parts) for name in ModelFigures.model_fields
    }
    pooled |= {name: _ends(getattr(part, name) for part in parts) for name in _LEVELS}
    pooled["n_tracks"] = sum(part.n_tracks for part in parts)
    pooled |= {
        name: min(getattr(part, name) for part in parts)
        for name in ("low_noise", "has_energy_scale")
    }
    return ModelFigures.of(pooled)


def _ends(ranges: Iterable[list[float]]) -> list[float]:
    values = [value for ends in ranges for value in ends]
    return sorted({min(values), max(values)})


def _pooled_resolution(found: list[ResolutionFigures | None]) -> ResolutionFigures | None:
    """Means, weighted by the pairs."""
    parts = [part for part in found if part]
    if len(parts) < 2:
        return parts[0] if parts else None
    total = sum(part.n_pairs for part in parts)

    def terms(name: str) -> list[float]:
        return [getattr(part, name) * part.n_pairs / total for part in parts]

    return parts[0].changed(
        n_pairs=total,
        error_factor=sum(terms("error_factor")),
        error_factor_error=math.hypot(*terms("error_factor_error")),
        resolution_deg=sum(terms("resolution_deg")),
    )


def problems(health: Health) -> list[str]:
    """Each a sentence that says what is wrong, when, and what was done or can be."""
    found = [*_fault_sentences(health.examinations)]
    if sizes := [part.oversize for part in health.examinations if any(part.oversize)]:
        width, height = (
            _between(_ends([[1 + x for x in both]]), ".4f") for both in zip(*sizes, strict=True)
        )
        found.append(
            f"the detector is {width} times as wide as stated and {height} times as tall, which "
            "was corrected. Check its file"
        )
    if health.n_silent_pmts:
        found.append(f"{health.n_silent_pmts:,} silent PMTs were taken as blind, and not as dark")
    return found + ([*_misfits(health.model)] if health.model else [])


def corrections(health: Health) -> list[str]:
    """What was corrected that is no fault, since the sea is always so."""
    parts, found, widened = health.examinations, [], []
    bend_m = _ends(part.bend_m for part in parts) if parts else [0.0]
    if bend_m[-1]:
        found.append(f"the current, which moved the strings' tops by {_between(bend_m, '.1f')} m")
    if scatter_m := max((part.unfollowed_bend_m for part in parts), default=0):
        widened.append(f"since the strings' tops are known only to {scatter_m:.1f} m")
    if any(part.are_strings_corrected for part in parts) and (
        strings := string_disagreement(health)
    ):
        scatter = f"{strings.string_ns:.1f} ns and {strings.lean_m:.1f} m"
        found.append(f"the strings' clocks and leans, which scatter by {scatter}")
    if module_ns := max((part.corrected_modules_ns for part in parts), default=0):
        found.append(f"the modules' clocks, which scatter by {module_ns:.1f} ns")
    if model := health.model:
        found += [
            f"{what}, which is {_between(getattr(model, name), '.2f')} times the stated one"
            for name, what in _LEVELS.items()
            if getattr(model, name) != [1] and not _is_large(getattr(model, name))
        ]
        if model.module_efficiency_scatter:
            found.append(
                f"the modules' efficiencies, which scatter by {model.module_efficiency_scatter:.0%}"
            )
        if model.error_factor != 1:
            widened.append(f"by {model.error_factor:.2f}, as fits to half of the strings ask for")
    lines = [f"corrected for {what}" for what in found]
    return lines + [f"widened the angular errors, {why}" for why in widened]


def measurements(health: Health) -> list[str]:
    lines = corrections(health)
    untested = dict.fromkeys(what for part in health.examinations for what in part.untested)
    if untested:
        is_partly = any(set(part.untested) != set(untested) for part in health.examinations)
        lines.append(
            f"too little to test{' in a part of the run' * is_partly}: {', '.join(untested)}"
        )
    if health.model and health.model.low_noise < 1:
        lines.append(
            f"the noise is {health.model.low_noise:.2f} times the stated one, so the PMTs may have "
            "lost efficiency. The energies' errors allow for that"
        )
    if figures := health.resolution:
        lines.append(
            f"resolution without truth: {figures.resolution_deg:.2g}° for selected tracks. Fits to "
            f"either half of the {figures.halves} differ by {figures.error_factor:.2f} ± "
            f"{figures.error_factor_error:.2f} times their stated errors"
        )
    if health.livetime_s:
        lines.append(f"live time {health.livetime_s:,.4g} s, at {health.event_rate_hz:.3g} Hz")
    return lines


def all_clear(health: Health) -> str:
    """What can be said if there are no `problems`."""
    if not health.examinations:
        return "not checked"
    if health.model_fits is None:
        return "nothing wrong found, as far as these events can tell"
    return "no silent, noisy or mistimed string or module, and the model fits"


def _is_large(ends: list[float]) -> bool:
    return max(abs(math.log(value)) for value in ends) > _MOST_FITTING


def _between(ends: list[float], style: str) -> str:
    return " to ".join(dict.fromkeys(format(value, style) for value in ends))


def _misfits(model: ModelFigures) -> Iterator[str]:
    if not model.has_energy_scale:
        yield (
            "energies are NaN: the PMTs have neither directions nor noise, so nothing tells how "
            "much light they see. Give a detector file that describes them"
        )
    for name, what in _LEVELS.items():
        if _is_large(ends := getattr(model, name)):
            yield f"{what} is {_between(ends, '.2f')} times the stated one, which was corrected"
    if model.is_timing_refitted:
        yield "the hits' times are not as the model says, so it was refitted to them"
    elif model.timing_misfits:
        yield "the hits' times are not as the model says, and the tracks are too few to refit it"


def _fault_sentences(examinations: list[Examined]) -> Iterator[str]:
    """One for each set of strings and modules that share a fault, with all its times."""
    alike: dict[tuple[object, ...], list[tuple[int, Fault]]] = defaultdict(list)
    for number, part in enumerate(examinations):
        for fault in part.faults:
            alike[
                fault.kind,
                tuple(fault.strings or fault.modules),
                bool(fault.strings),
                round((fault.late_ns or 0) / 10),
            ].append((number, fault))
    are_several = (
        len(
            {fault.first.file for part in examinations for fault in part.faults if fault.first}
            | {part.first.file for part in examinations if part.first}
        )
        > 1
    )
    for kind, sentence in _SENTENCES.items():
        groups = [group for key, group in alike.items() if key[0] == kind]
        for group in groups[:_MOST_SENTENCES]:
            fault, late_ns = group[0][1], group[0][1].late_ns
            yield sentence.format(
                who=_named("string", fault.strings)
                if fault.strings
                else _named("module", fault.modules),
                when=_when(group, len(examinations), are_several),
                how=f"about {abs(late_ns):.0f} ns {'late' if late_ns > 0 else 'early'}"
                if late_ns
                else "mistimed",
                done=", which was corrected" if fault.first else ", and was left out",
            )
        if len(groups) > _MOST_SENTENCES:
            n_more = len(groups) - _MOST_SENTENCES
            yield f"the attribute health lists {n_more:,} more faults of the kind '{kind}'"


def _when(group: list[tuple[int, Fault]], n_stretches: int, names_files: bool) -> str:
    """A fault that lasts from one stretch into the next has one span."""
    spans: list[list[Instant | None]] = []
    lasts_into = -1
    for number, fault in group:
        end, start = spans[-1][1] if spans else None, fault.first
        goes_on = bool(end and start and (end.file, end.row + 1) == (start.file, start.row))
        if not (goes_on or (fault.was_at_start and number == lasts_into)):
            spans.append([None if fault.was_at_start and not number else fault.first, None])
        spans[-1][1] = None if fault.is_at_end and number == n_stretches - 1 else fault.last
        lasts_into = number + 1 if fault.is_at_end else -1

    def text(instant: Instant) -> str:
        place = f"row {instant.row:,}" + (f" of {instant.file}" if names_files else "")
        return f"{date_text(instant.utc_s, 's')} UTC ({place})" if instant.utc_s else place

    words = [
        "".join(
            f" {word} {text(end)}" for word, end in zip(("from", "until"), span, strict=True) if end
        )
        for span in spans[:_MOST_SPANS]
    ]
    return " and".join(words) + f" and {len(spans) - _MOST_SPANS} times more" * (
        len(spans) > _MOST_SPANS
    )


def _named(what: str, ids: list[int]) -> str:
    if len(ids) == 1:
        return f"{what} {ids[0]} is"
    listed = ", ".join([*map(str, ids[:_MOST_NAMED]), *["…"] * (len(ids) > _MOST_NAMED)])
    return f"{len(ids):,} {what}s ({listed}) are"
