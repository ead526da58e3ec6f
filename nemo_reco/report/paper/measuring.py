"""The talk's measurements, on our simulation of its detector and its muons."""

from typing import Any

import numpy as np
from pandas import DataFrame

from nemo_reco.analysis.accuracy import angular_resolution
from nemo_reco.analysis.joining import join
from nemo_reco.estimation.mixture_fit import fit_mixture
from nemo_reco.parallel.workers import Progress
from nemo_reco.report.tables import comparison, distributions
from nemo_reco.response.model import Mixtures
from nemo_reco.run.memory import reconstruct
from nemo_reco.run.own_tracks import hit_residuals
from nemo_reco.tables.columns import RESIDUAL_REACH_M
from nemo_reco.tables.events import Events
from nemo_reco.tables.results import Results

TALK, OURS = "as in the talk", "from our start"
_INFINITE_PRIOR = {"prior_inflation": 1e6}
"""The talk's filters start from an "infinite" covariance, where ours trust the search's track."""
_BEST_REDUCTION = {"gsf_paper": {"reduction": "resampling"}}
"""The talk names three, and does not say which gave its results."""
_EDGES_NS = np.arange(-20.0, 301.0)
_COMPONENTS = {
    "heaviest": (1, 2, 5, 10, 20, 50, 100, 200),
    "resampling": (1, 2, 5, 10, 20, 50, 100, 200),
    "kullback-leibler": (1, 2, 5, 10),  # its time grows with the square of the number
}
_SHIFTS_NS = (-10, 0, 10, 20, 30, 40)


def measured(events: Events, jobs: int | None, progress: Progress) -> dict[str, DataFrame]:
    def fitted(methods: str, **settings: Any) -> Results:
        """The detector is perfect, and the talk has no energies."""
        settings |= {"self_check": False, "energy": False}
        return reconstruct(events, methods, settings=settings, jobs=jobs)

    scans = [
        ("components", "gsf-paper", {"gsf_paper": {"components": count, "reduction": reduction}})
        for reduction, counts in _COMPONENTS.items()
        for count in counts
    ] + [("shifts", "kfs", {"kalman": {"shift_ns": shift_ns}}) for shift_ns in _SHIFTS_NS]
    points: dict[str, list[dict[str, Any]]] = {"components": [], "shifts": []}
    for done, (scan, method, settings) in enumerate(scans):
        progress(done * len(events), len(scans) * len(events))
        results = fitted(method, **_INFINITE_PRIOR, **settings)
        median, error = np.degrees(angular_resolution(results, method))
        (varied,) = settings.values()
        points[scan].append({**varied, "median_angle_deg": median, "median_angle_deg_error": error})
    progress(len(scans) * len(events), len(scans) * len(events))
    as_in_talk = fitted("likelihood,gsf-paper,kfs", **_INFINITE_PRIOR, **_BEST_REDUCTION)
    sample = join([(TALK, as_in_talk), (OURS, fitted("gsf-paper,kfs,gsf"))])
    methods = comparison.methods(sample)[["method", "median_angle_deg_error", "fit_ms"]]
    return {
        "methods": comparison.paper(sample).merge(methods),
        "error_histograms": distributions.error_histograms(sample),
        "residuals": _residuals(events),
    } | {scan: DataFrame(rows) for scan, rows in points.items()}


def _residuals(events: Events) -> DataFrame:
    """Of each PMT's first hit from the muon, near its true track. The even events give the
    Gaussians, and the odd ones the histogram."""
    hits = events.to_pandas().join(DataFrame(hit_residuals(events, events.truth)), rsuffix="_too")
    hits = hits[hits["signal"] & (hits["distance"] < RESIDUAL_REACH_M)]
    first_ns = hits.groupby(["event_id", "pmt_id"])["residual"].min()
    is_odd = first_ns.index.get_level_values("event_id") % 2 == 1
    fitted, counts = (np.histogram(first_ns[rows], _EDGES_NS)[0] for rows in (~is_odd, is_odd))
    table = DataFrame({"low_ns": _EDGES_NS[:-1], "high_ns": _EDGES_NS[1:], "n_hits": counts})
    centres_ns = (_EDGES_NS[1:] + _EDGES_NS[:-1]) / 2
    for name, count in {"gaussian_per_ns": 1, "mixture_per_ns": 5}.items():
        found = fit_mixture(centres_ns, fitted, count, min_sigma=0.5)
        sigmas_ns = np.sqrt(found.covariances.ravel())
        table[name] = Mixtures(found.weights, found.means.ravel(), sigmas_ns).density(centres_ns)
    return table.assign(measured_per_ns=counts / counts.sum(), sensor="NEMO's PMTs", n_gaussians=5)
