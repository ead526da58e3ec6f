"""The findings of Frühwirth, "Track fitting with non-Gaussian noise", sections 3 and 4.

The paper gives them as plots. An efficiency is the linear estimate's generalised variance over that
of the estimate in question, so more is better.
"""

from collections.abc import Callable, Sequence

import numpy as np
from fruhwirth_sample import PRIOR, Sample

from nemo_reco import estimation
from nemo_reco._support.arrays import Array
from nemo_reco.estimation import Density, FilterResult

MODELS = [(0.1, 2.0), (0.2, 3.0), (0.3, 4.0)]
COMPONENTS = [1, 2, 4, 8]
SMOOTHERS: dict[str, Callable[[FilterResult, FilterResult], Sequence[Density]]] = {
    "Bayesian": estimation.bayesian_smoother,
    "weighted mean": estimation.weighted_mean_smoother,
    "Kitagawa": estimation.kitagawa_smoother,
}


def filter_efficiencies(sample: Sample, p: float, rho: float, components: int) -> Array:
    """Those of algorithms C and D."""
    measurements = sample.measurements(p, rho)
    steps = sample.steps(measurements, p, rho)
    variances = [
        sample.variance(estimation.gaussian_sum_filter(PRIOR, steps, components, reduce).estimate)
        for reduce in (estimation.merge_closest, estimation.keep_heaviest)
    ]
    return sample.linear_variance(measurements) / np.array(variances)


def smoother_efficiencies(sample: Sample, p: float, rho: float, components: int = 6) -> Array:
    """(smoother, layer). Without scattering, the linear smoother is alike in all the layers."""
    measurements = sample.measurements(p, rho)
    steps = sample.steps(measurements, p, rho)
    forward = estimation.gaussian_sum_filter(PRIOR, steps, components)
    backward = estimation.backward_filter(steps, forward, components)
    variances = [
        [sample.variance(state) for state in smoother(forward, backward)]
        for smoother in SMOOTHERS.values()
    ]
    return sample.linear_variance(measurements) / np.array(variances)


def pull_widths(sample: Sample) -> Array:
    """Of the five parameters, at p = 0.2, ϱ = 3 and M = 4."""
    steps = sample.steps(sample.measurements(0.2, 3.0), 0.2, 3.0)
    return sample.pulls(estimation.gaussian_sum_filter(PRIOR, steps, 4).estimate)


def compare_reductions(sample: Sample) -> dict[str, bool]:
    print("\nEfficiency of algorithm C / D with M =", *COMPONENTS)
    ratios = []
    for p, rho in MODELS:
        pairs = [filter_efficiencies(sample, p, rho, components) for components in COMPONENTS]
        print(f"p = {p}, ϱ = {rho}:", *(f"{c:6.2f} /{d:5.2f}" for c, d in pairs))
        ratios += [c / d for c, d in pairs]
    return {f"C beats D (by factors of {min(ratios):.2f} to {max(ratios):.2f})": min(ratios) > 1}


def compare_smoothers(sample: Sample) -> dict[str, bool]:
    findings = {}
    for p, rho in MODELS[1:]:
        print(f"\nEfficiency of the smoothers in layers 1 to 12, at p = {p}, ϱ = {rho}, M = 6")
        efficiencies = smoother_efficiencies(sample, p, rho)
        for name, row in zip(SMOOTHERS, efficiencies, strict=True):
            print(f"{name:14}", *(f"{value:5.2f}" for value in row))
        # In the first layer the forward filter knows nothing yet, and the three are the same.
        margins = -np.diff(efficiencies[:, 1:], axis=0)
        names = list(SMOOTHERS)
        for better, worse, margin in zip(names, names[1:], margins, strict=False):
            score = f"{(margin > 0).sum()} of {len(margin)} layers, {margin.mean():+.2f} on average"
            findings[f"{better} beats {worse} at p = {p}, ϱ = {rho} ({score})"] = margin.min() > 0
    return findings


def check_pulls(sample: Sample) -> dict[str, bool]:
    widths = pull_widths(sample)
    three_errors = 3 / np.sqrt(2 * len(sample.truth))
    claim = f"pulls have width 1 ± {three_errors:.3f} at p = 0.2, ϱ = 3, M = 4"
    measured = f"{widths.min():.3f} to {widths.max():.3f}"
    return {f"{claim} ({measured})": np.abs(widths - 1).max() < three_errors}
