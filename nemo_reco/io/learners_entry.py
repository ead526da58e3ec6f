"""The learners of a model file, and the shipped ones, which serve a file that has none."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.resources import bundled
from nemo_reco.reconstruction.columns.multiplicity import N_MULTIPLICITY_FEATURES
from nemo_reco.reconstruction.columns.track_score import N_TRACK_FEATURES
from nemo_reco.reconstruction.neutrinos.estimates import ANGLE_EDGES, ENERGY_EDGES
from nemo_reco.reconstruction.neutrinos.features import N_ENERGY_FEATURES, N_FEATURES
from nemo_reco.reconstruction.neutrinos.traits import Traits
from nemo_reco.response.learner import Layers, Learners
from nemo_reco.response.network import N_HIDDEN

_SIZES = {
    "track_score": (N_TRACK_FEATURES, 1),
    "multiplicity": (N_MULTIPLICITY_FEATURES, 1),
    "neutrino_score": (N_FEATURES, 1),
    "neutrino_energy": (N_ENERGY_FEATURES, len(ENERGY_EDGES) - 1),
    "neutrino_angle": (N_FEATURES, len(ANGLE_EDGES) - 1),
}
"""The most inputs of each learner, and its outputs."""
_CURE = "Make it again with nemo-reco calibrate."


def shipped_learners_path() -> Path:
    return bundled("data/learners.json")


@cache
def shipped_learners() -> Learners:
    return _learners(json.loads(shipped_learners_path().read_bytes()))


def learners_of(model: dict[str, Any]) -> Learners:
    """Up to version 5 a model had two linear regressions, with the constant first. Each is a
    network without a hidden layer."""
    if model.get("learners"):
        return _learners(model["learners"])
    rows = {
        "track_score": (model.get("vertex") or {}).get("track_score"),
        "multiplicity": model.get("multiplicity"),
    }
    linear: dict[str, Any] = {
        name: (_layers([[[*row[1:], row[0]]]], name),) for name, row in rows.items() if row
    }
    return shipped_learners()._replace(**linear)


def _learners(content: dict[str, Any]) -> Learners:
    learners = {name: tuple(_layers(member, name) for member in content[name]) for name in _SIZES}
    telescopes, thresholds = (_finite(content[key], key) for key in ("telescopes", "thresholds"))
    if telescopes.shape != (*thresholds.shape, len(Traits._fields)) or not all(learners.values()):
        raise InputError("a learner, a telescope or its threshold is missing", _CURE)
    return Learners(**learners, telescopes=telescopes, thresholds=thresholds)


def _layers(content: list[Any], name: str) -> Layers:
    """A kernel does not check its indices, so the shapes are checked here."""
    layers, (most_inputs, n_outputs) = [_finite(layer, name) for layer in content], _SIZES[name]
    if layers and all(layer.ndim == 2 for layer in layers):
        inputs = [layer.shape[1] - 1 for layer in layers]
        units = [len(layer) for layer in layers]
        if (
            units == [*inputs[1:], n_outputs]
            and inputs[0] <= most_inputs
            and max(units) <= N_HIDDEN
        ):
            return tuple(layers)
    raise InputError("its layers do not fit together", _CURE, place=name)


def _finite(content: Any, name: str) -> Array:
    if not np.isfinite(values := np.array(content, float)).all():
        raise InputError("a value is not a finite number", _CURE, place=name)
    return values
