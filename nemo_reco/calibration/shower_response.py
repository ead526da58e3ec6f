"""The light table and the residual mixtures of showers, from simulated ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco._support.numerics import unsigned
from nemo_reco.calibration.responses import LEAST_HITS_TO_REFIT, rounded
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.road import cell_of
from nemo_reco.reconstruction.vertex.sources import sources_of, view_shower
from nemo_reco.reconstruction.vertex.survey import SurveyBuffers, survey
from nemo_reco.response import fit
from nemo_reco.response.classes import N_KINDS
from nemo_reco.response.hit_probability import no_noise_probability
from nemo_reco.response.model import Mixtures, ResponseModel, shower_tables, vertex_response
from nemo_reco.response.shower_light import (
    CLASS_SHAPE,
    LIGHT_SHAPE,
    ShowerTables,
    emission_step,
    first_class,
    light_and_rise,
    light_interpolation,
    visibility,
)

_LIGHT_ROUNDS, _STIFFNESS, _LARGEST_LOG_STEP = 5, 30.0, 1.0


class ShowerSample(NamedTuple):
    batch: BatchContext
    showers: Array


class _Sums(NamedTuple):
    light_score: Array
    light_information: Array
    """On the fine grid of the light table."""
    pmts: Array
    signal_pmts: Array
    noise_per_ns: Array
    is_lit: Array
    """Work space, by slot."""


def fit_shower_response(
    base: ResponseModel, samples: Sequence[ShowerSample], components: int
) -> ResponseModel:
    model, vertex = base, vertex_response(base)
    for _ in range(_LIGHT_ROUNDS):
        sums, _ = _observe(samples, shower_tables(model))
        vertex = vertex._replace(log_light=(vertex.log_light + _light_step(sums)).round(3))
        model = replace(model, vertex=vertex)
    _, seen = _observe(samples, shower_tables(model))
    shapes = fit.signal_shapes(vertex, seen, model.noise_share)
    is_wanted = seen.signal_pmts * shapes.sum(axis=-1) > LEAST_HITS_TO_REFIT
    mixtures = Mixtures(
        *map(rounded, fit.fitted_mixtures(vertex.mixtures, shapes, is_wanted, components))
    )
    return replace(
        model, vertex=vertex._replace(mixtures=mixtures, kind_share=rounded(shapes.sum(axis=-1)))
    )


def _observe(samples: Sequence[ShowerSample], tables: ShowerTables) -> tuple[_Sums, fit.Histograms]:
    seen, by_cell = fit.Histograms(CLASS_SHAPE), np.zeros((2, *tables.light.shape))
    by_class = [one.reshape(-1) for one in (seen.pmts, seen.signal_pmts, seen.noise_per_ns)]
    sums = _Sums._make([*by_cell, *by_class, np.zeros(0, bool)])
    for batch, showers in samples:
        buffers, sums = (
            SurveyBuffers.sized_for(batch),
            sums._replace(is_lit=np.zeros(len(batch.telescope.facing), bool)),
        )
        for row in range(len(showers)):
            hits = buffers.hits[: _tally(batch, tables, showers, row, buffers, sums)]
            seen.add_hits(hits["shower_class"], hits["shower_residual_ns"])
    return sums, seen


@lean_kernel
def _tally(
    batch: BatchContext,
    tables: ShowerTables,
    showers: Array,
    row: int,
    buffers: SurveyBuffers,
    sums: _Sums,
) -> int:
    """Add one shower's PMTs to the sums, and return the number of its hits in `buffers`."""
    event, telescope = event_context(batch, showers[row].event), batch.telescope
    listed = buffers.hits[: survey(event, tables, showers[row], 1.0, buffers).n_listed]
    sources, no_noise = (
        sources_of(event, tables, showers[row], 1.0),
        no_noise_probability(event.noise_per_ns),
    )
    for hit in listed:
        sums.is_lit[event.hits.slot[hit.row]] = True
    views, x, y, z = event.road.views, telescope.module_x, telescope.module_y, telescope.module_z
    view_shower(x, y, z, telescope, sources.centre, sources.shower_reach_m, views)
    for module in range(len(x)):
        step, beyond = emission_step(views.emission[module])
        for slot in range(telescope.module_start[module], telescope.module_start[module + 1]):
            if views.is_near[module] and not event.is_blind[slot]:
                cell = cell_of(views, module, telescope.facing, slot)
                per_gev, _ = light_and_rise(tables.light, step, beyond, cell)
                expected_pe = sources.shower_gev * per_gev
                seen = visibility(expected_pe)
                dark = no_noise / (1.0 + seen.odds)
                slope, nearest = seen.slope / (1.0 - dark + 1e-12), step + unsigned(beyond > 0.5)
                sums.light_score[nearest, cell] += slope * (sums.is_lit[slot] - 1.0 + dark)
                sums.light_information[nearest, cell] += slope * slope * dark * (1.0 - dark)
                group = (
                    first_class(views.emission[module], expected_pe) // N_KINDS + tables.place[cell]
                )
                sums.pmts[group] += 1.0
                sums.signal_pmts[group] += seen.odds / (1.0 + seen.odds)
                sums.noise_per_ns[group] += event.noise_per_ns
            sums.is_lit[slot] = False
    return len(listed)


def _light_step(sums: _Sums) -> Array:
    """One Newton step on the table's nodes, kept smooth."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    design = reduce(sparse.kron, map(sparse.csr_array, light_interpolation())).tocsr()
    normal = design.T @ sparse.diags_array(sums.light_information.ravel()) @ design
    normal += 0.1 * sparse.eye_array(design.shape[1])
    for axis, size in enumerate(LIGHT_SHAPE):
        factors = [
            np.diff(np.eye(size), axis=0) if k == axis else np.eye(n)
            for k, n in enumerate(LIGHT_SHAPE)
        ]
        differences = reduce(sparse.kron, map(sparse.csr_array, factors))
        normal += _STIFFNESS * differences.T @ differences
    step = spsolve(normal.tocsc(), design.T @ sums.light_score.ravel())
    return np.asarray(step.clip(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP).reshape(LIGHT_SHAPE))
