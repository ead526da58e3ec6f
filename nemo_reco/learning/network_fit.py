"""Fit the continuous response to the modules' first hits along known tracks, by maximum likelihood.

A hit with signals sᵢ and Gaussians φᵢ has the residual density (Σ sᵢ·φᵢ(r) + b)/(Σ sᵢ + b·W),
with b the noise rate and W the window. The optimiser is Adam (Kingma and Ba, "Adam: A Method for
Stochastic Optimization"). A Gaussian prior holds the weights near the base model's, which decides
whatever a small sample leaves open.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from nemo_reco._support.arrays import Array
from nemo_reco.response.classes import WINDOW_NS
from nemo_reco.response.model import Mixtures
from nemo_reco.response.network import LAYER_SHAPES, N_GAUSSIANS, NARROWEST_NS, WIDEST_NS, Output
from nemo_reco.response.tables import shape_summaries

Layers = tuple[Array, ...]

_HITS_PER_STEP = 1024
_FEWEST_STEPS_PER_EPOCH = 10
_WARM_UP_STEPS = 100  # over which the rate rises; it then falls to zero at the last
_LEARNING_RATE = 4e-3
_MOMENTUM = 0.9  # Adam's β₁
_MEMORY = 0.999  # Adam's β₂
_FIRST_OUTPUT_SCALE = 0.02  # on the random weights of a new network's last layer
_PRIOR_SIGMA = 0.02
"""Of a weight about the base model's."""
_MOST_SUMMARISED_HITS = 40_000  # to which the last three outputs are fitted
_FEWEST_FROM_SCRATCH = 300_000  # hits, for a base without a network to get one


class FirstHits(NamedTuple):
    features: Array
    residual_ns: Array
    noise_per_ns: Array

    def take(self, rows: Array | slice) -> "FirstHits":
        return FirstHits(*(column[rows] for column in self))


def fitted_network(
    base: Layers | None,
    overall: Mixtures,
    hits: FirstHits,
    epochs: int = 30,
    prior_sigma: float = _PRIOR_SIGMA,
) -> Layers | None:
    """None if there is no base to correct, and there are too few hits to do without."""
    if base is None:
        if len(hits.residual_ns) < _FEWEST_FROM_SCRATCH:
            return None
        base, prior_sigma = first_layers(overall), np.inf
    with threadpool_limits(1):  # the matrices are so small that more threads only wait
        return _trained(base, hits, epochs, prior_sigma)


def first_layers(overall: Mixtures) -> Layers:
    """A network that gives nearly this one mixture to every hit."""
    rng = np.random.default_rng(0)
    layers = [rng.normal(0, np.sqrt(2 / shape[1]), shape) for shape in LAYER_SHAPES]
    weight, mean, sigma = overall
    layers[-1] *= _FIRST_OUTPUT_SCALE
    layers[-1][: Output.PEAK_NS, -1] = np.concatenate([np.log(weight), mean / sigma, np.log(sigma)])
    return tuple(layers)


def _trained(base: Layers, hits: FirstHits, epochs: int, prior_sigma: float) -> Layers:
    rng, count = np.random.default_rng(0), len(hits.residual_ns)
    start = [layer.astype(np.float32) for layer in base]
    layers = [layer.copy() for layer in start]
    steps = max(epochs * count // _HITS_PER_STEP, epochs * _FEWEST_STEPS_PER_EPOCH)
    means, squares = ([np.zeros_like(layer) for layer in start] for _ in range(2))
    stiffness = 1 / (count * prior_sigma**2)
    for step in range(steps):
        gradients = gradients_of(layers, hits.take(rng.integers(count, size=_HITS_PER_STEP)))
        rate = (
            _LEARNING_RATE
            * min(step / _WARM_UP_STEPS, 1 - step / steps)
            * (1 - _MEMORY ** (step + 1)) ** 0.5
        )
        for layer, first, gradient, mean, square in zip(
            layers, start, gradients, means, squares, strict=True
        ):
            gradient += stiffness * (layer - first)
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-7)
    _fit_summaries(layers, hits.features[:: count // _MOST_SUMMARISED_HITS + 1])
    return tuple(layer.astype(float).round(4) for layer in layers)


def log_density(layers: Sequence[Array], hits: FirstHits) -> Array:
    """Of each hit's residual."""
    signal, pull, sigma = _gaussians(_activations(layers, hits.features)[-1], hits.residual_ns)
    light = (signal * np.exp(-0.5 * pull**2) / sigma).sum(axis=0) / np.sqrt(2 * np.pi)
    noise = hits.noise_per_ns
    return np.asarray(np.log((light + noise) / (signal.sum(axis=0) + noise * WINDOW_NS)))


def time_scores(layers: Sequence[Array], hits: FirstHits) -> tuple[Array, Array]:
    """The slopes of each hit's log-likelihood: by a delay of its Gaussians, and by their ln σ."""
    signal, pull, sigma = _gaussians(_activations(layers, hits.features)[-1], hits.residual_ns)
    share = _shares(signal, pull, sigma, hits.noise_per_ns)
    return (share * pull / sigma).sum(axis=0), (share * (pull**2 - 1)).sum(axis=0)


def _shares(signal: Array, pull: Array, sigma: Array, noise_per_ns: Array) -> Array:
    """The probability that each Gaussian made the hit."""
    share = signal * np.exp(np.maximum(-0.5 * pull**2, -30)) / (sigma * (2 * np.pi) ** 0.5)
    return np.asarray(share / (share.sum(axis=0) + noise_per_ns))


def _activations(layers: Sequence[Array], features: Array) -> list[Array]:
    """The inputs of each layer and the outputs of the last, by unit and hit."""
    values = [features.T]
    for layer in layers:
        summed = layer[:, :-1] @ values[-1] + layer[:, -1:]
        values.append(summed if layer is layers[-1] else np.maximum(summed, 0))
    return values


def _gaussians(outputs: Array, residual_ns: Array | float) -> tuple[Array, Array, Array]:
    """Their signals, the residual's pull on each, and their σ."""
    log_signal, mean, log_sigma = (
        outputs[k : k + N_GAUSSIANS] for k in (Output.SIGNAL, Output.MEAN_NS, Output.SIGMA_NS)
    )
    sigma = np.minimum(NARROWEST_NS + np.exp(log_sigma.clip(-20, 20)), WIDEST_NS)
    return np.exp(log_signal.clip(-30, 30)), residual_ns / sigma - mean, sigma


def gradients_of(layers: list[Array], hits: FirstHits) -> list[Array]:
    """Of the mean of −`log_density`, by back-propagation."""
    *inputs, outputs = _activations(layers, hits.features)
    (signal, pull, sigma), noise = _gaussians(outputs, hits.residual_ns), hits.noise_per_ns
    share = _shares(signal, pull, sigma, noise)
    by_log_sigma = share * (1 - pull * hits.residual_ns / sigma) * (1 - NARROWEST_NS / sigma)
    slope = np.zeros_like(outputs)
    slope[Output.SIGNAL : Output.MEAN_NS] = (
        signal / (signal.sum(axis=0) + noise * WINDOW_NS) - share
    )
    slope[Output.MEAN_NS : Output.SIGMA_NS] = -share * pull
    slope[Output.SIGMA_NS : Output.PEAK_NS] = by_log_sigma * (sigma < WIDEST_NS)
    slope /= len(noise)
    gradients = []
    for layer, values in zip(layers[::-1], inputs[::-1], strict=True):
        gradients.append(np.column_stack([slope @ values.T, slope.sum(axis=1)]))
        slope = (layer[:, :-1].T @ slope) * (values > 0)
    return gradients[::-1]


def _fit_summaries(layers: list[Array], features: Array) -> None:
    """Set the last three outputs by least squares, from the mixtures that the others give."""
    *_, hidden, outputs = _activations(layers, features)
    signal, pull, sigma = _gaussians(outputs, 0.0)
    mixtures = (signal / signal.sum(axis=0)).T, -(pull * sigma).T, sigma.T
    peak_ns, width_ns, information, _ = shape_summaries(*mixtures)
    wanted = np.zeros((len(outputs), len(features)))
    wanted[Output.PEAK_NS], wanted[Output.WIDTH_NS] = peak_ns / width_ns, np.log(width_ns)
    wanted[Output.INFORMATION] = np.log(information)
    design, summaries = np.vstack([hidden, np.ones(len(features))]), slice(Output.PEAK_NS, None)
    weighted = design * np.sqrt(information)  # the sharp hits matter most
    prior = layers[-1][summaries]
    normal = weighted @ design.T + np.eye(len(design))
    layers[-1][summaries] = (
        prior + np.linalg.solve(normal, weighted @ (wanted[summaries] - prior @ design).T).T
    )
