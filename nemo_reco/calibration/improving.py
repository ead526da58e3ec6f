"""Refit the response part by part. What gains nothing on held-out events stays the base's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.calibration.held_out import if_better, is_gain
from nemo_reco.calibration.validation import hit_gains, pulse_gains
from nemo_reco.learning import responses
from nemo_reco.learning.network_fit import fitted_network
from nemo_reco.learning.tally import KnownEvents, first_hits_along
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.settings.reconstruction import ReconstructionSettings

Events = Sequence[KnownEvents]


def improved_response(
    base: ResponseModel,
    training: Sequence[Events],
    held_out: Sequence[Events],
    settings: ReconstructionSettings,
    components: int,
) -> list[ResponseModel]:
    """A model for each fold: its light table, then its mixtures, and then its network."""

    def better(
        trials: list[ResponseModel],
        models: list[ResponseModel],
        gains: Callable[[ResponseModel, ResponseModel, Events], Array],
    ) -> list[ResponseModel]:
        found = np.concatenate([*map(gains, trials, models, held_out)])
        return trials if is_gain(found) else models

    def with_residuals(model: ResponseModel, events: Events) -> ResponseModel:
        model = responses.fit_residuals(replace(model, network=None), events, components)
        network = base.network if components == N_GAUSSIANS else None
        return replace(responses.fit_overall(model, events, settings, components), network=network)

    def with_network(model: ResponseModel, events: Events) -> ResponseModel:
        hits = first_hits_along(events, replace(model, network=None), settings)
        return replace(model, network=fitted_network(base.network, model.overall, hits))

    trials = [responses.fit_light(base, events) for events in training]
    models = better(trials, [base] * len(trials), _light_gains)
    trials = [*map(with_residuals, models, training)]
    if components != base.mixtures.weight.shape[-1]:  # the base's are not what was asked for
        models = trials
    else:  # the noise and the timing are measurements, which a user wants to see
        rate_hz, timing = trials[0].noise_rate_hz, trials[0].timing
        models = [replace(model, noise_rate_hz=rate_hz, timing=timing) for model in models]
        models = better(trials, models, lambda *trial: hit_gains(*trial)[0])
    if components < N_GAUSSIANS:
        return models
    trials = [*map(with_network, models, training)]
    if base.network is None:
        return trials
    return better(
        trials, models, lambda new, old, events: pulse_gains(new, old, events, settings)[0]
    )


def improved_showers(base: ResponseModel, showers: Events, components: int) -> ResponseModel:
    ends = np.cumsum([len(sample.known) for sample in showers])
    true_gev = np.concatenate([sample.known["shower_gev"] for sample in showers])

    def fit(rows: Array) -> ResponseModel:
        some = [*map(KnownEvents.only, showers, np.split(rows, ends))]
        return responses.fit_shower_response(base, some, components)

    def losses(model: ResponseModel) -> Array:
        """Λ is that of the best energy, so take off what the true one lacks of it."""
        fits = _assessed(showers, model)
        pulls = np.log(fits["shower_gev"].clip(1e-3) / true_gev) / fits["light_sigma"]
        return np.asarray((pulls**2 / 2 - fits["log_ratio"]) / np.sqrt(true_gev))

    if components != base.vertex.mixtures.weight.shape[-1]:
        return fit(true_gev > 0)
    return if_better(fit, losses, base)


def _light_gains(model: ResponseModel, base: ResponseModel, events: Events) -> Array:
    """In the root of each track's Λ, which scatters alike for faint and bright ones."""
    singles = responses.single_muons_if_most(events)
    after, before = (_assessed(singles, trial)["log_ratio"].clip(0) for trial in (model, base))
    return np.asarray(np.sqrt(after) - np.sqrt(before))


def _assessed(events: Events, model: ResponseModel) -> Array:
    samples = [sample.under(model) for sample in events]
    for sample in samples:
        assess_all(*sample)
    return np.concatenate([sample.known for sample in samples])
