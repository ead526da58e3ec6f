"""What was measured in a stretch, as a result keeps it: its two tables, and its health."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions import timing
from nemo_reco.conditions.changes import Level
from nemo_reco.conditions.geometry import TOLERATED
from nemo_reco.conditions.measuring import Measurement
from nemo_reco.conditions.sample import Sample
from nemo_reco.conditions.state import Conditions
from nemo_reco.settings.reconstruction import offset_variances
from nemo_reco.tables.alignment import STRING_ERRORS, STRING_VALUES
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.health import (
    MISTIMED,
    SILENT,
    Examined,
    Fault,
    Instant,
    ModelFigures,
    StringDisagreement,
)

_BENDS = "bend_x_m", "bend_y_m", "bow_x_m", "bow_y_m"
_BEND_ERRORS = "bend_x_error_m", "bend_y_error_m"
_LEAST_SLIP_NS = 6.0  # that is named
_STATED_FACTOR = 1.5  # on the stated error, before a scatter counts as more


def periods_of(sample: Sample, conditions: Conditions) -> Periods:
    """Their ``input_index`` counts the parts of the stretch."""
    edges, geometry = sample.stretch.first_moments, conditions.geometry
    spans = [conditions.periods(*of_part) for of_part in pairwise(edges.tolist())]
    start, stop = np.concatenate(spans).T
    part = np.searchsorted(edges, start, "right") - 1
    knot = np.searchsorted(conditions.knots, start, "right") - 1
    table = {
        "input_index": part,
        "first_row": np.array([sample.stretch.place_of(moment)[1] for moment in start]),
        "n_events": stop - start,
        "utc_s": sample.dates_s[start],
        **dict(zip(_BENDS, geometry.bend_m[knot].T + 0.0, strict=True)),
        **dict(zip(_BEND_ERRORS, geometry.bend_error_m[knot].T, strict=True)),
    }
    for name, level in _levels(conditions).items():
        table |= {name: level.value[knot], f"{name}_error": level.error[knot]}
    table["hits_fit"] = np.array([conditions.do_hits_fit(moment) for moment in start])

    string_id = np.unique(conditions.layout.string_id)
    values, errors = np.concatenate([*map(conditions.strings_at, start)], axis=1, dtype=np.float32)
    silent = [np.isin(string_id, _silent_strings(sample, conditions, moment)) for moment in start]
    strings = {
        "period": np.arange(len(start), dtype=np.int32).repeat(len(string_id)),
        "string_id": np.tile(string_id, len(start)),
        **dict(zip(STRING_VALUES, values.T, strict=True)),
        **dict(zip(STRING_ERRORS, errors.T, strict=True)),
        "is_silent": np.concatenate(silent),
    }
    return Periods(table, strings)


def _levels(conditions: Conditions) -> dict[str, Level]:
    return {
        "efficiency": conditions.efficiency,
        "upward_efficiency": conditions.upward_efficiency,
        "absorption_scale": conditions.absorption,
    }


def _silent_strings(sample: Sample, conditions: Conditions, moment: int) -> list[int]:
    spells = [spell for spell in conditions.spells if spell.kind == SILENT and spell.holds(moment)]
    return (
        _whole_strings(sample, [module for spell in spells for module in spell.modules])
        if spells
        else []
    )


def _whole_strings(sample: Sample, modules: list[int]) -> list[int]:
    """The ids of the strings that have no other working modules."""
    layout, is_other = sample.stretch.layout, sample.is_enabled.copy()
    is_other[modules] = False
    return np.setdiff1d(layout.string_id[modules], layout.string_id[is_other]).tolist()


def examined(measurement: Measurement) -> Examined:
    sample, conditions, evidence = measurement.sample, measurement.conditions, measurement.evidence
    geometry, is_own = conditions.geometry, conditions.knots >= 0
    offset_ns, error_ns = np.array(conditions.strings_at(sample.n_events - 1))[..., 0].round(2)
    epochs = [epoch for epoch in geometry.epochs if epoch.start > 0] + [geometry.epoch_at(0)]
    is_measured = np.isfinite(error_ns)
    is_unknown = np.isnan(conditions.efficiency.error[-1])
    model = ModelFigures(
        n_tracks=len(evidence["light"]["moment"]) if "light" in evidence else 0,
        **{name: _range(level.value[is_own]) for name, level in _levels(conditions).items()},
        module_efficiency_scatter=round(float(conditions.module_efficiency.std()), 3),
        low_noise=round(float(conditions.efficiency.likeliest[-1]), 2) if is_unknown else 1.0,
        has_energy_scale=conditions.has_scale,
        timing_misfits=bool(conditions.timing) or measurement.is_timing_misfit,
        is_timing_refitted=bool(conditions.timing),
        error_factor=conditions.error_factor,
    )
    is_tested = {
        "the clocks": is_measured.any(),
        "the current": np.isfinite(geometry.bend_error_m[is_own]).any(),
        "the water": np.isfinite(conditions.absorption.error).any(),
        "the efficiency": np.isfinite(conditions.efficiency.error).any(),
        "the timing": timing.gains_of(evidence) is not None,
    }
    return Examined(
        n_events=sample.n_events,
        first=_instant(sample, 0),
        n_silent_pmts=_n_silent_pmts(sample, conditions),
        faults=[*_faults(sample, conditions)],
        string_id=np.unique(conditions.layout.string_id)[is_measured].tolist(),
        offset_ns=offset_ns[is_measured].tolist(),
        offset_error_ns=error_ns[is_measured].tolist(),
        strings=_disagreement(conditions, [epoch.strings.scatter for epoch in epochs]),
        are_strings_corrected=any(epoch.strings.values.any() for epoch in epochs),
        corrected_modules_ns=max(
            round(float(e.modules.scatter), 2) if e.modules.values.any() else 0.0 for e in epochs
        ),
        bend_m=_range(np.hypot(*geometry.bend_m[is_own, :2].T)),
        unfollowed_bend_m=round(conditions.unfollowed_bend_m, 1),
        oversize=list(conditions.oversize),
        model=model,
        resolution=None if model.timing_misfits else measurement.resolution,
        untested=[]
        if conditions.are_hits_unfit
        else [name for name, is_done in is_tested.items() if not is_done],
    )


def _n_silent_pmts(sample: Sample, conditions: Conditions) -> int:
    """With those of the modules that were ever silent."""
    detector = sample.detectors[0]
    modules = [
        row
        for spell in conditions.spells
        if spell.kind == SILENT and spell.stop > 0
        for row in spell.modules
    ]
    on_modules = np.isin(conditions.layout.rows_of(detector), modules) & detector.enabled
    return len(conditions.silent_pmts) + int(on_modules.sum())


def _range(values: Array) -> list[float]:
    return sorted({round(float(values.min()), 2), round(float(values.max()), 2)})


def _disagreement(conditions: Conditions, scatters: list[Array]) -> StringDisagreement | None:
    string_ns, lean_m, _ = np.fmax.reduce(scatters)
    if np.isnan(string_ns):
        return None
    _, (variance_ns, variance_m, _) = offset_variances(conditions.assumed.errors)
    is_corrected = any(epoch.strings.values.any() for epoch in conditions.geometry.epochs)
    is_more = is_corrected and (
        string_ns > _STATED_FACTOR * variance_ns**0.5 + TOLERATED["time"]
        or lean_m > _STATED_FACTOR * variance_m**0.5 + TOLERATED["lean"]
    )
    return StringDisagreement(
        string_ns=round(string_ns, 2),
        lean_m=round(lean_m, 2),
        is_more_than_stated=bool(is_more),
    )


def _instant(sample: Sample, moment: int) -> Instant:
    part, row = sample.stretch.place_of(moment)
    utc_s = float(sample.dates_s[moment]) if sample.are_dated else None
    return Instant(file=part.name, row=row, utc_s=utc_s)


def _faults(sample: Sample, conditions: Conditions) -> Iterator[Fault]:
    layout, string_id = conditions.layout, np.unique(conditions.layout.string_id)

    def during(start: int, stop: int, **what: object) -> Iterator[Fault]:
        if stop > 0:
            span = {"first": _instant(sample, max(start, 0)), "last": _instant(sample, stop - 1)}
            yield Fault.of(
                what | span | {"was_at_start": start <= 0, "is_at_end": stop == sample.n_events}
            )

    together: dict[tuple[int, int, str], list[int]] = defaultdict(list)
    for spell in conditions.spells:
        together[max(spell.start, 0), spell.stop, spell.kind] += spell.modules
    for (start, stop, kind), rows in sorted(together.items()):
        modules = sorted(set(layout.module_id[rows].tolist()))
        yield from during(
            start, stop, kind=kind, strings=_whole_strings(sample, rows), modules=modules
        )

    for name, ids, slips in [
        ("strings", string_id, conditions.geometry.slips),
        ("modules", layout.module_id, conditions.module_slips),
    ]:
        for slip in slips:
            clocks_ns = conditions.strings_at(max(slip.start, 0))[0][:, 0]
            late_ns = clocks_ns[slip.unit] if name == "strings" else slip.late_ns
            if min(abs(slip.late_ns), abs(late_ns)) > _LEAST_SLIP_NS:
                what = {name: [int(ids[slip.unit])], "late_ns": round(late_ns, 1)}
                yield from during(slip.start, slip.stop, kind=MISTIMED, **what)
