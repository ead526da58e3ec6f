"""Tables 1 to 4 of Frühwirth, "Track fitting with long-tailed noise: a Bayesian approach"."""

import numpy as np
from fruhwirth_sample import PRIOR, Sample
from scipy.optimize import minimize

from nemo_reco import estimation
from nemo_reco._support.arrays import Array
from nemo_reco.estimation import Mixture
from nemo_reco.estimation.mixture import normalise

# The published figures. At p = 0 or ϱ = 1 the filter is the linear one, so we omit those cells.
P = np.arange(1, 11) / 20
RHO = np.arange(3, 11) / 2
TABLE_1 = np.array([
    [0.994, 0.979, 0.969, 0.962, 0.957, 0.959, 0.960, 0.960, 0.959, 0.960],
    [0.931, 0.854, 0.812, 0.785, 0.777, 0.789, 0.803, 0.819, 0.824, 0.838],
    [0.806, 0.662, 0.599, 0.573, 0.566, 0.591, 0.626, 0.668, 0.684, 0.718],
    [0.661, 0.492, 0.431, 0.412, 0.413, 0.446, 0.495, 0.557, 0.583, 0.635],
    [0.523, 0.363, 0.326, 0.312, 0.328, 0.366, 0.417, 0.495, 0.524, 0.585],
    [0.406, 0.269, 0.255, 0.246, 0.273, 0.317, 0.378, 0.467, 0.498, 0.568],
    [0.310, 0.207, 0.213, 0.214, 0.243, 0.301, 0.364, 0.468, 0.501, 0.568],
    [0.271, 0.178, 0.190, 0.202, 0.234, 0.301, 0.359, 0.482, 0.521, 0.588],
])  # fmt: skip
TABLE_2 = np.array([
    [1.87, 1.69, 1.59, 1.52, 1.48, 1.45, 1.44, 1.44, 1.46, 1.48],
    [1.50, 1.27, 1.15, 1.08, 1.03, 1.01, 1.00, 1.00, 1.02, 1.04],
    [1.36, 1.13, 1.02, 0.96, 0.93, 0.92, 0.92, 0.92, 0.93, 0.95],
    [1.32, 1.11, 1.03, 1.00, 1.00, 1.01, 1.01, 1.02, 1.02, 1.02],
    [1.32, 1.16, 1.16, 1.19, 1.22, 1.24, 1.25, 1.25, 1.23, 1.20],
    [1.36, 1.32, 1.41, 1.50, 1.59, 1.64, 1.66, 1.62, 1.58, 1.48],
    [1.44, 1.63, 1.85, 2.08, 2.25, 2.33, 2.30, 2.19, 2.03, 1.86],
    [1.58, 2.08, 2.57, 3.07, 3.35, 3.38, 3.23, 2.97, 2.66, 2.34],
])  # fmt: skip
TABLE_3 = {  # true (p, ϱ): η, then the estimated σ, p and ϱ, and their η
    (0.15, 2.25): (0.705, 0.201, 0.13, 2.28, 0.709),
    (0.15, 2.75): (0.507, 0.201, 0.13, 2.77, 0.511),
    (0.15, 3.25): (0.372, 0.201, 0.14, 3.29, 0.375),
    (0.25, 2.25): (0.668, 0.201, 0.23, 2.25, 0.671),
    (0.25, 2.75): (0.481, 0.201, 0.24, 2.73, 0.480),
    (0.25, 3.25): (0.365, 0.201, 0.25, 3.25, 0.365),
}
TABLE_4 = {  # tail and true ϱ, at p = 0.2: (p, ϱ, η) of the estimated model and of the best
    ("exponential", 2.0): (0.04, 3.33, 0.719, 0.16, 2.2, 0.660),
    ("exponential", 3.0): (0.04, 4.31, 0.469, 0.24, 2.6, 0.323),
    ("t7", 2.0): (0.02, 3.30, 0.794, 0.18, 2.0, 0.725),
    ("t7", 3.0): (0.03, 4.02, 0.559, 0.26, 2.6, 0.367),
}


def relative_variance(sample: Sample, p: float, rho: float) -> float:
    """η: the robust filter's generalised variance over the linear filter's."""
    measurements = sample.measurements(p, rho)
    return sample.robust_variance(measurements, p, rho) / sample.linear_variance(measurements)


def relative_variance_as_printed(sample: Sample, p: float, rho: float) -> float:
    """η with the paper's misprint: weights in proportion to |W| instead of its square root."""
    measurements = sample.measurements(p, rho)
    steps = sample.steps(measurements, p, rho)
    noise_logs = np.linalg.slogdet(steps[0].measurement_noise.as_mixture().covariances)[1]

    def misweighted(children: Mixture, limit: int) -> Mixture:
        # A child's |W| is in proportion to |C| / |V|.
        extra = 0.5 * (np.linalg.slogdet(children.covariances)[1] - noise_logs)
        log_weights, _ = normalise(children.log_weights + extra)
        return estimation.merge_closest(children._replace(log_weights=log_weights), limit)

    estimate = estimation.gaussian_sum_filter(PRIOR, steps, 1, misweighted).estimate
    return sample.variance(estimate) / sample.linear_variance(measurements)


def table_1(sample: Sample, stride: int) -> dict[str, bool]:
    print("\nTable 1: variance of the robust estimate over that of the linear one")
    ps, rhos, paper = _cells(TABLE_1, stride)
    ours = _grid(sample, ps, rhos)
    _print_grid(ps, rhos, ours, paper)
    print("With the weights as printed, at ϱ = 3:")
    printed = np.array([[relative_variance_as_printed(sample, p, 3.0) for p in ps]])
    _print_grid(ps, np.array([3.0]), printed, paper[rhos == 3])

    # One sample scatters by up to 2.5%, which is too much for a test at 10%.
    print("The cells with ϱ ≤ 3 and p ≤ 0.3, averaged with two more samples:")
    corner = np.ix_(rhos <= 3, ps <= 0.3)
    ps, rhos = ps[ps <= 0.3], rhos[rhos <= 3]
    more = [_grid(Sample(len(sample.truth), seed), ps, rhos) for seed in (1996, 1997)]
    averaged = np.mean([ours[corner], *more], axis=0)
    _print_grid(ps, rhos, averaged, paper[corner])

    change, inner = ours / paper - 1, averaged / paper[corner] - 1
    outside = int((np.abs(inner) > 0.1).sum())
    span = f"{inner.min():+.1%} to {inner.max():+.1%}, {outside} of {inner.size} cells outside"
    return {
        f"Table 1 is met within 10% for ϱ ≤ 3 and p ≤ 0.3 ({span})": outside == 0,
        f"no cell of Table 1 is 10% worse (at most {change.max():+.1%})": change.max() <= 0.1,
    }


def table_2(sample: Sample, stride: int) -> None:
    print("\nTable 2: variance with a wrong model over that with the right one (p = 0.2, ϱ = 3)")
    measurements = sample.measurements(0.2, 3.0)
    right = sample.robust_variance(measurements, 0.2, 3.0)
    ps, rhos, paper = _cells(TABLE_2, stride)
    ours = np.array([[sample.robust_variance(measurements, p, rho) for p in ps] for rho in rhos])
    _print_grid(ps, rhos, ours / right, paper)
    print(f"Linear filter: {sample.linear_variance(measurements) / right:.2f} (2.43)")

    fit = estimation.robust_filter(PRIOR, sample.steps(measurements, 0.2, 3.0))
    print(f"Right model: pulls of r.m.s. {sample.pulls(fit.estimate).mean():.2f} (about 1.1),")
    print(f"mean χ² {fit.chi2_prior.mean():.1f} with prior probabilities", end=" ")
    print(f"and {fit.chi2_posterior.mean():.1f} (20.6) with posterior ones; ν = 19")


def table_3(sample: Sample) -> None:
    print("\nTable 3: the model estimated from the moments of χ²")
    _print_header("true p, ϱ", ["η, true model", "σ of RΦ", "p", "ϱ", "η"])
    for (p, rho), paper in TABLE_3.items():
        measurements = sample.measurements(p, rho)
        model = sample.estimated_model(measurements)
        linear = sample.linear_variance(measurements)
        with_true = sample.robust_variance(measurements, p, rho) / linear
        with_estimated = sample.robust_variance(measurements, model.p, model.rho) / linear
        _print_row(f"{p}, {rho}", np.array([with_true, *model, with_estimated]), np.array(paper))


def table_4(tracks: int) -> None:
    print("\nTable 4: tails that are not Gaussian, p = 0.2")
    _print_header("tail, ϱ", ["estimated p", "ϱ", "η", "best p", "ϱ", "η"])
    for (tail, rho), paper in TABLE_4.items():
        ours = _estimated_and_best(Sample(tracks, tail=tail), rho)
        _print_row(f"{tail}, {rho:g}", ours, np.array(paper))


def _estimated_and_best(sample: Sample, rho: float) -> Array:
    measurements = sample.measurements(0.2, rho)
    linear = sample.linear_variance(measurements)
    estimated = np.array(sample.estimated_model(measurements)[1:])

    def eta(model: Array) -> float:
        return sample.robust_variance(measurements, model[0], model[1]) / linear

    simplex = np.array([[0.2, rho], [0.12, rho], [0.2, rho + 0.4]])
    best = minimize(
        eta,
        simplex[0],
        method="Nelder-Mead",
        bounds=[(0.01, 0.5), (1, 10)],
        options={"initial_simplex": simplex, "maxfev": 16},
    )
    return np.array([*estimated, eta(estimated), *best.x, best.fun])


def _grid(sample: Sample, ps: Array, rhos: Array) -> Array:
    return np.array([[relative_variance(sample, p, rho) for p in ps] for rho in rhos])


def _cells(table: Array, stride: int) -> tuple[Array, Array, Array]:
    """Every `stride`th column and row, always with p = 0.2 and ϱ = 3 among them."""
    chosen = slice(3 % stride, None, stride)
    return P[chosen], RHO[chosen], table[chosen, chosen]


def _print_grid(ps: Array, rhos: Array, ours: Array, paper: Array) -> None:
    _print_header("", [f"p = {p:.2f}" for p in ps])
    for rho, our_row, paper_row in zip(rhos, ours, paper, strict=True):
        _print_row(f"ϱ = {rho}", our_row, paper_row)


def _print_header(label: str, titles: list[str]) -> None:
    print(f"{label:15}" + "".join(f"{title:>15}" for title in titles))


def _print_row(label: str, ours: Array, paper: Array) -> None:
    _print_header(label, [f"{a:.3f} ({b:.3f})" for a, b in zip(ours, paper, strict=True)])
