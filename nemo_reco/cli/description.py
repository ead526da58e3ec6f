"""What ``nemo-reco info`` says about events, results, a detector, a model or an alignment."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.origin import telescope_lines
from nemo_reco.conditions.aligning import describe_alignment
from nemo_reco.estimation.noise_model import HIGHEST_P_AND_RHO, LOWEST_P_AND_RHO
from nemo_reco.io.alignment_file import FORMAT as ALIGNMENT_FORMAT
from nemo_reco.io.alignment_file import read_alignment
from nemo_reco.io.containers.text import text_start
from nemo_reco.io.detectors.registry import FORMATS, read_channel_map, read_detector
from nemo_reco.io.events.hit_times import likely_states
from nemo_reco.io.events.placement import NeedsDetectorError
from nemo_reco.io.events.reader import RawEvents, sample_range
from nemo_reco.io.events.registry import READERS, Opener
from nemo_reco.io.faults import first_bytes, reading
from nemo_reco.io.folders import files_of
from nemo_reco.io.model_file import read_model
from nemo_reco.io.result_file import is_result_file, read_results
from nemo_reco.response.model import ResponseModel
from nemo_reco.run.summary import Summary
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.tables.events import Events
from nemo_reco.telescope.geometry import Detector, water_of
from nemo_reco.telescope.statement import site_text, statement, trigger_text
from nemo_reco.telescope.telescope import BUNDLED

_LENGTHS = ("absorption", "scattering")


def describe(path: Path, opener: Opener) -> str:
    if files_of(path) is not None:
        return "\n\n".join(f"{file}\n{_or_fault(file, opener)}" for file in opener.files([path]))
    if str(path).lower() in BUNDLED and not path.exists():
        return describe_detector(read_detector(path))
    head = first_bytes(path)
    if is_result_file(path):
        return _describe_results(path)
    with reading(path):
        holds_events = any(reader.recognises(path, head) for reader in READERS)
        start = "" if holds_events else text_start(path)
        is_detector = not holds_events and any(knows(path, head) for _, knows, _ in FORMATS)
    if start.lstrip().startswith("{"):
        if f'"{ALIGNMENT_FORMAT}"' in start:
            return describe_alignment(read_alignment(path))
        return describe_model(read_model(path))
    if is_detector:
        found = read_channel_map(path)
        return "\n".join([describe_detector(found.detector), *_noted(found.notes)])
    try:
        return _describe_events(path, opener)
    except NeedsDetectorError:
        return _describe_unplaced_events(path, opener)


def describe_detector(detector: Detector) -> str:
    modules, strings = (len(np.unique(ids)) for ids in (detector.module_id, detector.string_id))
    lines = [f"detector: {len(detector):,} PMTs in {modules:,} modules on {strings:,} strings"]
    if len(detector):
        lines[0] += ", {:.0f} × {:.0f} × {:.0f} m".format(*np.ptp(detector.position, axis=0))
    if not detector.is_complete:
        lines.append("  known only from the hits")
    if disabled := np.count_nonzero(~detector.enabled):
        lines.append(f"  {disabled:,} PMTs disabled")
    lines += [f"name: {detector.name}"] * bool(detector.name)
    how = " (inferred)" if detector.sensor_is_inferred else ""
    lines += [f"sensor: {detector.sensor}{how}, in {detector.medium}", site_text(detector.site)]
    return "\n".join(lines + statement(detector, detector.sensor))


def describe_simulated(detector: Detector, settings: SimulationSettings) -> str:
    """With what the settings change in it."""
    lines = [describe_detector(replace(detector, trigger=None)), trigger_text(settings.trigger)]
    if not (detector.trigger or settings.trigger.model_fields_set):
        lines[-1] += " (assumed)"
    if settings.noise_rate_hz is not None:
        lines.append(f"the settings change the noise to {settings.noise_rate_hz / 1e3:g} kHz")
    depth_m, stated_m = settings.source.depth_m, detector.site and detector.site.depth_m
    if depth_m and depth_m != stated_m:
        lines.append(f"the floor is taken to be at {depth_m:,.0f} m")
    stated = water_of(detector)
    true = settings.water.instead_of(stated)
    if any(getattr(true, f"{k}_length_m") != getattr(stated, f"{k}_length_m") for k in _LENGTHS):
        lines.append(
            "the settings change that water, and the reconstruction will not be told. To tell it, "
            "write [water] in a telescope file"
        )
    return "\n".join(lines)


def describe_model(model: ResponseModel) -> str:
    record, timing = model.provenance, model.timing
    is_measured = 1.01 * LOWEST_P_AND_RHO[1] < timing.outlier_ratio < 0.99 * HIGHEST_P_AND_RHO[1]
    ratio = f"= {timing.outlier_ratio:.2f}" if is_measured else "not measured"
    lines = [
        f"response model for {model.sensor}, fitted to "
        f"{record.get('n_events', 0):,} {record.get('tracks', 'tracks')}",
        f"noise: {model.noise_rate_hz / 1e3:.1f} kHz per PMT",
        f"timing resolution: {timing.sigma_mode_ns:.2f} ns from the mode of χ",
        f"two-component timing: σ = {timing.sigma_ns:.2f} ns, "
        f"p = {timing.outlier_share:.3f}, ϱ {ratio}",
    ]
    if "n_showers" in record:
        lines[0] += f" and {record['n_showers']:,} showers"
    if held := record.get("held_out"):
        lines += [
            f"held out: {held['n_events']:,} events, {held['n_hits']:,} hits",
            f"  log-likelihood per hit, over the base model's: {held['gain_per_hit']:+.4f}"
            + (f" ± {held['gain_per_hit_error']:.4f}" if "is_better" in held else ""),
            f"  χ² per bin of distance and residual: {held['chi2_per_bin']:.2f}",
            f"  largest gap between cumulative distributions: {held['largest_cdf_gap']:.2%} to the"
            f" residuals, {held['largest_cdf_gap_to_smooth']:.2%} to their smoothed density",
        ]
        if held.get("gain_per_pulse") is not None:
            lines.append(f"  the network's gain for each pulse: {held['gain_per_pulse']:+.4f}")
        lines += _trial_lines(held) if "after" in held else []
        if not held.get("is_better", True):
            lines.append("A new response was no better than the base model's, which is kept.")
    return "\n".join(lines)


def _trial_lines(held: dict[str, Any]) -> list[str]:
    def row(label: str, *cells: str) -> str:
        return f"  {label:38}" + "".join(f"{cell:>18}" for cell in cells)

    both = held["before"], held["after"]
    lines = [
        row("their gsf tracks", "before", "after"),
        row("selected", *(f"{trial['n_selected']:,}" for trial in both)),
    ]
    for key, label, form in [
        ("angle_deg", "median angle (°)", "{:.3f} ± {:.3f}"),
        ("coverage_68", "coverage of the 68% error", "{:.1%} ± {:.1%}"),
        ("coverage_90", "coverage of the 90% error", "{:.1%} ± {:.1%}"),
        ("energy_bias", "energy bias above 10 TeV, in log₁₀E", "{:+.3f} ± {:.3f}"),
    ]:
        cells = (form.format(*trial[key]) if trial[key] else "none" for trial in both)
        lines.append(row(label, *cells))
    return lines


def _describe_results(path: Path) -> str:
    results = read_results(path)
    provenance = results.provenance
    summary = Summary(provenance)
    summary.add(results)
    made = f"made by version {provenance.version}: {provenance.command}"
    inputs = [f"input: {record.path}" for record in provenance.inputs]
    telescope = telescope_lines(provenance.inputs)
    return "\n".join(["format: nemo-reco tracks", made, *inputs, *telescope, str(summary)])


def _or_fault(path: Path, opener: Opener) -> str:
    try:
        return describe(path, opener)
    except InputError as fault:
        return f"cannot be read: {fault.cause}"


def _describe_events(path: Path, opener: Opener) -> str:
    with opener.open(path) as source:
        lines = _contents(source.format_name, source.hit_counts(), source.read(0, 0))
        return "\n".join([*lines, describe_detector(source.detector), *_noted(source.notes)])


def _describe_unplaced_events(path: Path, opener: Opener) -> str:
    with ExitStack() as resources, reading(path):
        reader = opener.reader(path, resources)
        sample = reader.read(*sample_range(reader.n_hits))
        lines = _contents(reader.format_name, reader.n_hits, sample)
        lines.append("detector: none; the hits have no positions, and need --geometry")
        return "\n".join(lines + _noted([*reader.notes, likely_states(sample.hits)[0].value]))


def _contents(format_name: str, counts: Array, sample: Events | RawEvents) -> list[str]:
    lines = [f"format: {format_name}", f"{len(counts):,} events, {counts.sum():,} hits"]
    if len(counts):
        lines[1] += f" (median {np.median(counts):,.0f}, at most {counts.max():,} in one)"
    lines.append(f"truth: {'yes' if sample.truth else 'no'}")
    if "neutrino_type" in sample.truth:
        lines[-1] += ", with neutrinos"
    weights = [name for name in ("weight", "n_thrown", "livetime_s") if name in sample.table]
    lines += [f"weights: {', '.join(weights)}"] * bool(weights)
    return lines + [f"stored tracks: {name}" for name in sample.other_tracks]


def _noted(notes: Iterable[str]) -> list[str]:
    return [f"note: {note}" for note in notes]
