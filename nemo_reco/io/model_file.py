"""Response models as versioned JSON; docs/results.md describes the format."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.resources import bundled
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.containers.json_document import document, write_document
from nemo_reco.io.learners_entry import learners_of
from nemo_reco.response import classes, shower_light
from nemo_reco.response.error_model import ERROR_SCALE_SHAPE
from nemo_reco.response.fit_probability import SURPRISE_SHAPE
from nemo_reco.response.model import (
    EnergyScale,
    LossMixture,
    Mixtures,
    ResponseModel,
    RivalOdds,
    StartingEnergy,
    Timing,
    VertexResponse,
)
from nemo_reco.response.network import LAYER_SHAPES, N_GAUSSIANS
from nemo_reco.tables.provenance import ModelRecord
from nemo_reco.telescope.optical_module import SENSORS
from nemo_reco.telescope.part import PRESETS

FORMAT = "nemo-reco-response"
FORMAT_VERSION = 6
_CURE = "Make it again with nemo-reco calibrate."
_SHIPPED = {name: name for name in (*SENSORS, *PRESETS)}
_SHIPPED |= {"nemo": "pmt10", "arca": "km3net", "orca": "km3net"}
_ROWS_OF_VERSION_1 = 4  # of the errors' table
_USUAL_TAILS = 1.15  # the factor of the 90% radius over that of the 68% one
_EARLIER_SHAPES = (6, 14), (6, 24)  # of that table


@cache
def default_model(name: str) -> ResponseModel:
    """That of a sensor in the default water, or of a preset."""
    return _model(json.loads(shipped_path(name).read_bytes()))


def shipped_path(name: str) -> Path:
    return bundled(f"data/response_{name}.json")


def write_model(
    model: ResponseModel | Name, path: str | os.PathLike[str], *, overwrite: bool | None = None
) -> None:
    """Store a response model as JSON, for `read_model` or ``nemo-reco run --model``.

    Parameters
    ----------
    model : ResponseModel, str or path
        What to store.
    path : str or path
        The file to write.
    overwrite : bool, optional
        As for `write_results`.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.write_model("km3net", "model.json")
    """
    check_arguments(write_model, locals())
    model = loaded(model, read_model)
    with written_aside(path, Kind.MODEL, overwrite, model.read_from) as aside:
        write_document(aside, FORMAT, FORMAT_VERSION, model)


def model_digest(model: ResponseModel) -> str:
    """Of everything in it; arrays go in as bytes, which is far quicker than as text."""

    def of_array(values: Array) -> str:
        return hashlib.sha256(values.tobytes()).hexdigest()

    content = [getattr(model, field.name) for field in fields(model) if field.repr]
    text = json.dumps(content, default=of_array)
    return hashlib.sha256(text.encode()).hexdigest()


def read_model(path: str | os.PathLike[str]) -> ResponseModel:
    """Read a response model from its file, or take a shipped one by its name.

    Parameters
    ----------
    path : str or path
        A file that `write_model`, ``nemo-reco calibrate`` or ``nemo-reco train`` stored. Or the
        name of a sensor, ``pmt10`` or ``km3net``, or of a bundled telescope, such as ``arca``.

    Returns
    -------
    ResponseModel
        For the `model` of `reconstruct`.

    Raises
    ------
    InputError
        If the file is missing, damaged or of no known format.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.read_model("km3net")
    <ResponseModel for km3net>
    """
    check_arguments(read_model, locals())
    if (name := str(path).lower()) in _SHIPPED and not Path(path).is_file():
        return default_model(_SHIPPED[name])
    with document(Path(path), FORMAT, FORMAT_VERSION, "a response model", _CURE) as content:
        return replace(_model(content), read_from=(Path(path).resolve(),))


def _model(content: dict[str, Any]) -> ResponseModel:
    if content["sensor"] not in SENSORS:
        raise InputError(f"unknown sensor {content['sensor']!r}", _CURE)
    energy, losses = content["energy"], content["energy"]["losses"]
    n_losses, n_nodes = len(losses["weight"]), len(energy["log_yield"])
    light_shape = (len(classes.LIGHT_DISTANCES_M), len(classes.LIGHT_INCIDENCES))
    smooth_shape = (*classes.CLASS_SHAPE[2:], len(classes.RESIDUAL_EDGES_NS) - 1)
    return ResponseModel(
        sensor=content["sensor"],
        mixtures=_mixtures(content["mixtures"], classes.CLASS_SHAPE),
        kind_share=_array(content, "kind_share", classes.CLASS_SHAPE, positive=True),
        noise_share=_array(content, "noise_share", (classes.N_KINDS,), positive=True),
        noise_rate_hz=float(_array(content, "noise_rate_hz", (), positive=True)),
        log_light=_array(content, "log_light", light_shape),
        overall=_mixtures(content["overall"], ()),
        smooth_density=_array(content, "smooth_density", smooth_shape, positive=True),
        timing=_numbers(Timing, content["timing"]),
        energy=EnergyScale(
            LossMixture(
                *(_array(losses, name, (n_losses,), name != "mean") for name in LossMixture._fields)
            ),
            _array(energy, "log_yield", (n_nodes,)),
            _array(energy, "log10_energy", (n_nodes,)),
            float(_array(energy, "error_factor", (), positive=True)),
            float(_array(EnergyScale._field_defaults | energy, "error_floor", (), positive=True)),
            float(_array(EnergyScale._field_defaults | energy, "upward_deficit", ())),
        ),
        error_scales=_error_scales(content["error_scales"]),
        provenance=dict(content["provenance"]),
        learners=learners_of(content),
        **_later_entries(content),
    )


def _later_entries(content: dict[str, Any]) -> dict[str, Any]:
    """Those that versions 2 to 4 added. What a file lacks comes from the shipped model for its
    sensor, but for the network, which suits only the model that it is of."""
    readers: dict[str, Callable[[Any], Any]] = {
        "vertex": _vertex,
        "network": _network,
        "rivals": partial(_numbers, RivalOdds),
        "starting_energy": partial(_numbers, StartingEnergy),
        "offset_factor": lambda _: float(_array(content, "offset_factor", (), positive=True)),
        "surprise": lambda _: _array(content, "surprise", SURPRISE_SHAPE),
    }
    entries = {}
    for name, read in readers.items():
        if content.get(name) not in (None, [], {}):
            entries[name] = read(content[name])
        elif name != "network":
            entries[name] = getattr(default_model(content["sensor"]), name)
    return entries


def _numbers(kind: Any, content: dict[str, Any]) -> Any:
    """A named tuple of positive ones."""
    return kind(*(float(_array(content, name, (), positive=True)) for name in kind._fields))


def _network(layers: list[Any]) -> tuple[Array, ...]:
    if len(layers) != len(LAYER_SHAPES):
        raise InputError(f"it has {len(layers)} layers", _CURE, place="network")
    pairs = zip(layers, LAYER_SHAPES, strict=True)
    return tuple(_array({"network": layer}, "network", shape) for layer, shape in pairs)


def _vertex(content: dict[str, Any]) -> VertexResponse:
    return VertexResponse(
        _mixtures(content["mixtures"], shower_light.CLASS_SHAPE),
        _array(content, "kind_share", shower_light.CLASS_SHAPE, positive=True),
        _array(content, "log_light", shower_light.LIGHT_SHAPE),
        _error_scales(content["error_scales"]),
    )


def _error_scales(content: dict[str, Any]) -> dict[str, Array]:
    """Version 1 had no 90% radius. It gets the 68% one's factor, widened for the usual tails."""
    scales = {}
    for method, rows in content.items():
        if len(rows) == _ROWS_OF_VERSION_1:
            wide = [rows[-1][0] + math.log(_USUAL_TAILS), *rows[-1][1:]]
            rows = [*rows, wide, [0.0] * len(wide)]
        scales[method] = _coefficients(rows, method)
    return scales


def _coefficients(rows: list[Any], key: str) -> Array:
    """Up to version 4 there were fewer features. The coefficients of the others are zero."""
    values, shape = np.array(rows, float), ERROR_SCALE_SHAPE
    if values.shape in _EARLIER_SHAPES:
        values = np.concatenate([values, np.zeros(shape)[..., values.shape[-1] :]], axis=-1)
    return _array({key: values}, key, shape)


def _mixtures(content: dict[str, Any], shape: tuple[int, ...]) -> Mixtures:
    components = np.shape(content["weight"])[-1]
    if not 1 <= components <= N_GAUSSIANS:
        raise InputError(f"a mixture has {components} components", f"The limit is {N_GAUSSIANS}.")
    return Mixtures(
        *(
            _array(content, name, (*shape, components), name != "mean_ns")
            for name in Mixtures._fields
        )
    )


def _array(
    content: dict[str, Any], key: str, shape: tuple[int, ...], positive: bool = False
) -> Array:
    values = np.array(content[key], float)
    if values.shape != shape:
        raise InputError(f"the shape is {values.shape}, not {shape}", _CURE, place=key)
    if not np.isfinite(values).all() or (positive and (values <= 0).any()):
        raise InputError(
            f"a value is not a {'positive' if positive else 'finite'} number", _CURE, place=key
        )
    return values


def model_record(model: ResponseModel) -> ModelRecord:
    """What a result keeps of it."""
    overall = {name: values.tolist() for name, values in model.overall._asdict().items()}
    identity = {"sensor": model.sensor, "sha256": model_digest(model), "overall": overall}
    return ModelRecord.of(identity | model.provenance)
