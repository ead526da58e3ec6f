"""Train the small learner with scikit-learn, from a base learner if there is one.

Each member of the committee leaves out another third of the examples. So every example has an
output from a network that has not seen it, and by those the committee is judged.
"""

import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from nemo_reco._support.arrays import Array
from nemo_reco.parallel.workers import on_threads
from nemo_reco.response.learner import Layers, Learner, outputs_of
from nemo_reco.response.network import N_HIDDEN

N_MEMBERS = 3
REGRESSION = 0
"""The `n_classes` of a target that is a number."""
_BATCH = 256
_WEIGHT_DECAY = 0.002
_FROM_SCRATCH = ((2e-3, 12), (4e-4, 8), (5e-5, 2))
_FROM_A_BASE = ((3e-4, 6), (5e-5, 2))
"""The learning rates in turn, each with its passes over the examples."""


class Examples(NamedTuple):
    features: Array
    target: Array
    """The number of a class, or the value to be learned."""
    weight: Array
    n_classes: int

    def losses(self, outputs: Array) -> Array:
        """Weighted: −ln of the true class's probability, or the squared miss."""
        if self.n_classes == REGRESSION:
            return np.asarray(self.weight * (outputs[:, 0] - self.target) ** 2)
        logs = np.pad(outputs, [(0, 0), (self.n_classes - outputs.shape[1], 0)])
        true = logs[np.arange(len(logs)), self.target.astype(int)]
        return np.asarray(self.weight * (np.logaddexp.reduce(logs, axis=1) - true))


def fitted_learner(
    base: Learner | None, examples: Examples, jobs: int | None
) -> tuple[Learner, Array]:
    """And each example's outputs from the member that has not seen it."""
    fold = np.random.default_rng(0).integers(N_MEMBERS, size=len(examples.target))

    def member(number: int) -> Layers:
        start = base[number % len(base)] if base else None
        return _trained(start, examples, fold != number, number)

    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")  # it is stopped before it converges
        learner = tuple(on_threads(member, range(N_MEMBERS), jobs))
    unseen = np.zeros((len(fold), len(learner[0][-1])))
    for number, layers in enumerate(learner):
        unseen[fold == number] = outputs_of((layers,), examples.features[fold == number])
    return learner, unseen


def _trained(base: Layers | None, examples: Examples, rows: Array, seed: int) -> Layers:
    from sklearn.neural_network import MLPClassifier, MLPRegressor

    n_inputs = base[0].shape[1] - 1 if base else examples.features.shape[1]
    # scikit-learn knows only the classes that it is shown, so each gets a weightless example.
    extra = np.arange(max(examples.n_classes, 1))
    features = np.pad(examples.features[rows, :n_inputs], [(len(extra), 0), (0, 0)])
    target = np.append(extra, examples.target[rows])
    weight = np.append(1e-9 + 0 * extra, examples.weight[rows] / examples.weight.mean())
    features, weight = features.astype(np.float32), weight.astype(np.float32)

    widths = [len(layer) for layer in base[:-1]] if base else [N_HIDDEN, N_HIDDEN]
    kind = MLPRegressor if examples.n_classes == REGRESSION else MLPClassifier
    network = kind(hidden_layer_sizes=widths, alpha=_WEIGHT_DECAY, random_state=seed, max_iter=1)
    network.fit(features[: len(extra)], extra)  # which only makes its arrays
    if base:
        network.coefs_ = [layer[:, :-1].T.astype(np.float32) for layer in base]
        network.intercepts_ = [layer[:, -1].astype(np.float32) for layer in base]
    network.set_params(warm_start=True, batch_size=_BATCH, n_iter_no_change=1000)
    for rate, passes in _FROM_A_BASE if base else _FROM_SCRATCH:
        network.set_params(learning_rate_init=rate, max_iter=passes).fit(features, target, weight)
    pairs = zip(network.coefs_, network.intercepts_, strict=True)
    return tuple(np.column_stack([w.T, bias]).astype(float).round(4) for w, bias in pairs)
