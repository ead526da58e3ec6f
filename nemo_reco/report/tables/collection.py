"""All the tables that a sample allows. A new table is one function and one line here."""

from collections.abc import Callable
from dataclasses import replace

from pandas import DataFrame

from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables import (
    as_neutrinos,
    comparison,
    distributions,
    health,
    neutrinos,
    profiles,
)
from nemo_reco.report.tables.acceptance import acceptance
from nemo_reco.report.tables.against_simulation import compared_histograms
from nemo_reco.report.tables.cut_flow import cut_flow
from nemo_reco.report.tables.designs import design_ratios
from nemo_reco.report.tables.rows import Row, rows_of, stacked, table_of
from nemo_reco.report.tables.sensitivity import sensitivity_tables
from nemo_reco.report.tables.showers import showers, showers_by_energy

_Makers = dict[str, Callable[[Sample], DataFrame]]

_OF_ALL_EVENTS: _Makers = {
    "outcomes": comparison.outcomes,
    "agreement": comparison.agreement,
    "angle_to_main": distributions.angle_to_main,
    "track_histograms": distributions.track_histograms,
    "acceptance": acceptance,
    "showers": showers,
    "showers_by_energy": showers_by_energy,
    "neutrino_angle": neutrinos.neutrino_angle,
    "neutrino_energy": neutrinos.neutrino_energy,
    "score_curves": as_neutrinos.score_curves,
    "confusion": as_neutrinos.confusion,
    "neutrino_accuracy": as_neutrinos.neutrino_accuracy,
    "neutrino_response": as_neutrinos.neutrino_response,
    "rates": neutrinos.rates,
    "spectra": neutrinos.spectra,
    "cut_flow": cut_flow,
    "sky": distributions.sky,
    "hit_residuals": distributions.hit_residuals,
    "occupancy": health.occupancy,
    "string_offsets": health.string_offsets,
    "rate_by_time": health.rate_by_time,
    "conditions": health.conditions,
}
_OF_EVENTS_WITH_TRUTH: _Makers = {
    "paper": comparison.paper,
    "differences": comparison.differences,
    "pulls": comparison.pulls,
    "by_energy": profiles.by_energy,
    "by_zenith": profiles.by_zenith,
    "selected_by_energy": profiles.selected_by_energy,
    "energy": profiles.energy_accuracy,
    "energy_by_energy": profiles.energy_accuracy_by_energy,
    "energy_map": profiles.energy_map,
    "point_spread": distributions.point_spread,
    "error_histograms": distributions.error_histograms,
    "pull_histograms": distributions.pull_histograms,
}
_NOT_COMPARED = {"paper", "energy_map", "residuals", "sky", "error_histograms", "spectra"}
_NOT_COMPARED |= {"occupancy", "string_offsets", "rate_by_time", "conditions"}
_NOT_COMPARED |= {"score_curves", "neutrino_response"}


def all_tables(sample: Sample) -> dict[str, DataFrame]:
    """By name. Those without rows are left out."""
    tables = {"methods": comparison.methods(sample)}
    for events, makers in [(sample, _OF_ALL_EVENTS), (sample.with_truth, _OF_EVENTS_WITH_TRUTH)]:
        if len(events):
            tables |= {name: make(events) for name, make in makers.items()}
    tables |= sensitivity_tables(sample)
    one_per_sensor = {record.sensor: record for record in sample.response_models}
    tables["residuals"] = stacked(map(distributions.residuals, one_per_sensor.values()))
    return {name: table for name, table in tables.items() if len(table)}


def compared_tables(samples: dict[str, Sample]) -> dict[str, DataFrame]:
    """Those of each sample's main method, joined. The sample's name stands for the method."""
    rows: dict[str, list[Row]] = {}
    fewest = min(map(len, samples.values()))
    for name, sample in samples.items():
        main = sample.main_label
        showers = {method: fits for method, fits in sample.showers.items() if method == "gsf"}
        alone = replace(sample, fits={main: sample.fits[main]}, showers=showers, binned_as=fewest)
        for kind, table in all_tables(alone).items():
            if kind not in _NOT_COMPARED:
                rows.setdefault(kind, []).extend(
                    row | {"method": _renamed(row.get("method", main), main, name)}
                    for row in rows_of(table)
                )
    joined = {kind: table_of(rows[kind]) for kind in rows}
    across = compared_histograms(samples) | design_ratios(joined, samples)
    return joined | {name: table for name, table in across.items() if len(table)}


def _renamed(label: str, main: str, sample: str) -> str:
    return sample if label in (main, "gsf") else f"{sample}, {label}"
