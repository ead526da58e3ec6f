"""Histograms, as the share of all events in each bin: a failed fit is in none."""

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.statistics import robust_width
from nemo_reco.report.tables.rows import Row, stacked
from nemo_reco.response.model import Mixtures
from nemo_reco.tables.columns import RESIDUAL_EDGES_NS
from nemo_reco.tables.provenance import ModelRecord
from nemo_reco.telescope.coordinates import angle_between

_ANGLES_DEG = np.geomspace(1e-3, 180, 106)
_WIDTHS_SHOWN = 5
_MOST_ON_SKY = 5000


def point_spread(known: Sample) -> DataFrame:
    angles = {label: miss.angle for label, miss in known.misses.items()}
    return _cumulative(angles, known.weights)


def angle_to_main(sample: Sample) -> DataFrame:
    directions = {label: vectors(fit.tracks, "dir") for label, fit in sample.fits.items()}
    main = directions.pop(sample.main_label)
    angles = {label: angle_between(other, main) for label, other in directions.items()}
    return _cumulative(angles, sample.weights)


def error_histograms(known: Sample) -> DataFrame:
    parts, found = [], known.misses
    for variable, values in {
        "zenith_error_deg": {label: np.degrees(miss.zenith) for label, miss in found.items()},
        "x_error_m": {label: miss.x_m for label, miss in found.items()},
    }.items():
        width = robust_width(values[known.main_label], known.weights)
        reach = _WIDTHS_SHOWN * (width if 0 < width < np.inf else 1.0)
        parts += _histograms(variable, values, np.linspace(-reach, reach, _bins(known)), known)
    return stacked(parts)


def pull_histograms(known: Sample) -> DataFrame:
    parts = []
    for variable, index in {"position_pull": 0, "time_pull": 2, "direction_pull": 3}.items():
        pulls = {
            label: known.misses[label].offsets[:, index] / np.sqrt(fit.covariance[:, index, index])
            for label, fit in known.fits.items()
            if fit.covariance is not None
        }
        parts += _histograms(variable, pulls, np.linspace(-5, 5, _bins(known)), known)
    return stacked(parts)


def track_histograms(sample: Sample) -> DataFrame:
    """What can be known without truth."""

    def of(name: str, factor: float = 1.0) -> dict[str, Array]:
        return {label: factor * fit.tracks[name] for label, fit in sample.fits.items()}

    # Another program's quality is on a scale of its own.
    ours = [label for label, fit in sample.fits.items() if fit.covariance is not None]
    count, degrees = _bins(sample), np.degrees(1.0)
    parts = _histograms("cos_zenith", of("dir_z", -1), np.linspace(-1, 1, count), sample)
    parts += _histograms("azimuth_deg", of("azimuth", degrees), np.linspace(0, 360, count), sample)
    for variable, values in {
        "quality": {label: of("quality")[label] for label in ours},
        "stated_error_deg": of("angular_error", degrees),
        "n_hits_used": of("n_hits_used"),
        "estimate_gev": of("energy"),
    }.items():
        values = {label: v for label, v in values.items() if np.any(np.isfinite(v) & (v > 0))}
        if values:
            pooled = np.concatenate(list(values.values()))
            pooled = pooled[np.isfinite(pooled) & (pooled > 0)]
            first, last = np.floor(np.log10([pooled.min(), pooled.max()]))
            edges = np.logspace(first, last + 1, int(last + 1 - first) * (count // 4) + 1)
            parts += _histograms(variable, values, edges, sample)
    return stacked(parts)


def sky(sample: Sample) -> DataFrame:
    """The main method's selected tracks; of very many, the most energetic."""
    tracks = sample.tracks
    tracks = tracks[(tracks["selected"] | tracks["neutrino_candidate"]) & np.isfinite(tracks["ra"])]
    tracks = tracks[np.lexsort([-tracks["energy"], ~tracks["neutrino_candidate"]])[:_MOST_ON_SKY]]
    angles = {f"{name}_deg": np.degrees(tracks[name]) for name in ("ra", "dec", "angular_error")}
    table = DataFrame({"event_id": tracks["event_id"], **angles})
    return table.assign(energy_gev=tracks["energy"], is_candidate=tracks["neutrino_candidate"])


def hit_residuals(sample: Sample) -> DataFrame:
    """Of the hits near the selected tracks, or near all if none is."""
    parts = []
    for label, fit in sample.fits.items():
        if fit.residuals is not None and fit.residuals.any():
            rows = fit.tracks["selected"] if fit.tracks["selected"].any() else slice(None)
            counts = fit.residuals[rows].sum(axis=0, dtype=np.int64)
            density = counts / max(counts.sum(), 1) / np.diff(RESIDUAL_EDGES_NS)
            table = _counted_hits({"method": label}, RESIDUAL_EDGES_NS, counts)
            parts.append(table.assign(measured_per_ns=density))
    return stacked(parts)


def residuals(record: ModelRecord) -> DataFrame:
    """Densities of the held-out time residuals, from a response model's record."""
    found = record.held_out.get("residuals")
    if not found or not sum(found["counts"]):
        return DataFrame()
    edges = np.array(found["edges_ns"])
    centres, scale = (edges[1:] + edges[:-1]) / 2, sum(found["counts"]) * np.diff(edges)
    gaussian = Mixtures(*np.array([[1.0], [found["mean_ns"]], [found["sigma_ns"]]]))
    mixture = Mixtures(**{name: np.array(values) for name, values in record.overall.items()})
    labels = {"sensor": record.sensor, "n_gaussians": len(mixture.weight)}
    return _counted_hits(labels, edges, found["counts"]).assign(
        measured_per_ns=found["counts"] / scale,
        smoothed_per_ns=found["smoothed_counts"] / scale,
        gaussian_per_ns=gaussian.density(centres),
        mixture_per_ns=mixture.density(centres),
    )


def _counted_hits(labels: Row, edges_ns: Array, counts: Array) -> DataFrame:
    return DataFrame(labels | {"low_ns": edges_ns[:-1], "high_ns": edges_ns[1:], "n_hits": counts})


def _bins(sample: Sample) -> int:
    """The number of edges: even, so that a bin is centred on zero."""
    return 2 * int(np.clip(np.sqrt(sample.binned_as or len(sample)) / 2.5, 6, 30))


def _histograms(
    variable: str, values: dict[str, Array], edges: Array, sample: Sample
) -> list[DataFrame]:
    weights = sample.weights / sample.weights.sum()
    bins = {"variable": variable, "low": edges[:-1], "high": edges[1:]}
    shares = {label: np.histogram(values[label], edges, weights=weights)[0] for label in values}
    return [DataFrame({"method": label, **bins, "share": shares[label]}) for label in values]


def _cumulative(angles: dict[str, Array], weights: Array) -> DataFrame:
    edges, parts = np.radians(np.append(0, _ANGLES_DEG)), []
    for label, angle in angles.items():
        share = np.histogram(angle, edges, weights=weights)[0].cumsum() / weights.sum()
        parts.append(DataFrame({"method": label, "angle_deg": _ANGLES_DEG, "share_within": share}))
    return stacked(parts)
