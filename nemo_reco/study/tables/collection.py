"""All the tables that a sample allows. A new table is one function and one line here."""

from collections.abc import Callable

from nemo_reco.study.sample import Sample
from nemo_reco.study.tables import comparison, distributions, profiles
from nemo_reco.study.tables.acceptance import acceptance
from nemo_reco.study.tables.rows import Table
from nemo_reco.study.tables.showers import showers, showers_by_energy

_Makers = dict[str, Callable[[Sample], Table]]

_OF_ALL_EVENTS: _Makers = {
    "outcomes": comparison.outcomes,
    "agreement": comparison.agreement,
    "angle_to_main": distributions.angle_to_main,
    "track_histograms": distributions.track_histograms,
    "acceptance": acceptance,
    "showers": showers,
    "showers_by_energy": showers_by_energy,
}
_OF_EVENTS_WITH_TRUTH: _Makers = {
    "paper": comparison.paper,
    "differences": comparison.differences,
    "pulls": comparison.pulls,
    "by_energy": profiles.by_energy,
    "by_zenith": profiles.by_zenith,
    "energy": profiles.energy_accuracy,
    "energy_by_energy": profiles.energy_accuracy_by_energy,
    "energy_map": profiles.energy_map,
    "point_spread": distributions.point_spread,
    "error_histograms": distributions.error_histograms,
    "pull_histograms": distributions.pull_histograms,
}


def all_tables(sample: Sample) -> dict[str, Table]:
    """By name. Those without rows are left out."""
    tables = {"methods": comparison.methods(sample)}
    for events, makers in [(sample, _OF_ALL_EVENTS), (sample.with_truth, _OF_EVENTS_WITH_TRUTH)]:
        if len(events):
            tables |= {name: make(events) for name, make in makers.items()}
    one_per_sensor = {record.get("sensor"): record for record in sample.response_models}
    tables["residuals"] = [
        row for record in one_per_sensor.values() for row in distributions.residuals(record)
    ]
    return {name: table for name, table in tables.items() if table}
