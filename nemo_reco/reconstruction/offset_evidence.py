"""What fitted tracks say of the offsets of strings and modules, and of the detector's shape."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.estimation.kalman_alignment import Blocks, reduced
from nemo_reco.reconstruction.columns.selections import is_selected
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.fit import gsf
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.measurements.table import VAGUE_INFORMATION, Measured, Problem
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.uncertainty import containment_radius
from nemo_reco.settings.reconstruction import ReconstructionSettings, offset_variances
from nemo_reco.telescope.cherenkov import NS_PER_M

_RADIUS_ALLOWANCE = 3.0  # a sound track's error may be so many times that of a selected one


class OffsetEvidence(NamedTuple):
    """A score is the slope of a track's log-likelihood. A string has five parameters: its time,
    its lean along x and y, and its bow along x and y; see `bend_shapes`."""

    blocks: Blocks
    """A row for each string of each track."""
    module_on_string: Array
    string_score: Array
    module: Array
    """With the next two, for each hit. A track hardly depends on one module."""
    module_score: Array
    module_information: Array
    size_score: Array
    size_information: Array
    """For each track, by the shares by which the detector is wider and taller than it is taken."""


def sound_tracks(posterior: Posterior) -> Array:
    """Lines alone that pass the recommended selection, but a track need not point well to show its
    hits' residuals."""
    best = posterior.best
    radius = containment_radius(best["covariance"]) / _RADIUS_ALLOWANCE
    return rows_where(best, is_selected(best, radius, posterior.rivals) & (best["shower_gev"] == 0))


def offset_evidence(
    batch: Batch, tracks: Array, problem: Problem, settings: ReconstructionSettings
) -> OffsetEvidence:
    """The settings' calibration errors are the leeway that each track's strings get."""
    gsf.fit(problem, None, settings)
    (fit, rows), hits = problem.rows(), linearise(problem)
    quantities = [Measured.LINK, Measured.PULL, Measured.EXPECTED, Measured.CAVITY]
    link, pull, expected, cavity, *lean = np.nan_to_num(
        problem.measurements[[*quantities, Measured.LEVER_X, Measured.LEVER_Y]][:, rows]
    ).astype(float)
    bow = np.array(lean) * (batch.detector.modules[Module.HEIGHT, hits.module] - 1)
    link = problem.setups["first_link"][fit] + link.astype(int)
    order = np.argsort(link, kind="stable")
    starts = np.flatnonzero(np.diff(link[order], prepend=-1))
    size = _size_levers(batch, tracks[fit], hits.module, settings.medium.kappa)
    derivatives = np.column_stack([np.ones(len(fit)), *lean, *bow, *size, hits.design])[order]
    weighted = expected[order, None] * derivatives
    blocks, scores = reduced(
        fit[order[starts]],
        np.add.reduceat(weighted[:, :, None] * derivatives[:, None], starts),
        np.add.reduceat(pull[order, None] * derivatives, starts),
        np.array(offset_variances(settings.calibration_error)[1]),
        np.array(VAGUE_INFORMATION[:5]),
    )
    score, local, taken = (
        np.add.reduceat(rows, np.flatnonzero(np.diff(blocks.track, prepend=-1)))
        for rows in (scores[:, 5:], blocks.local[:, 5:, 5:], blocks.taken[:, 5:])
    )
    return OffsetEvidence(
        Blocks(blocks.track, blocks.local[:, :5, :5], blocks.taken[:, :5]),
        hits.module[order[starts]],
        scores[:, :5],
        hits.module,
        pull,
        expected / (1 + expected * cavity),  # less by what the other hits leave open of its delay
        score,
        local - taken @ taken.swapaxes(1, 2),
    )


def _size_levers(batch: Batch, tracks: Array, module: Array, kappa: float) -> list[Array]:
    """The ns by which each hit is delayed if the detector grows about its track's position."""
    offset = batch.detector.modules[: Module.STRING, module].T - vectors(tracks, "pos")
    direction = vectors(tracks, "dir")
    across = offset - direction * np.sum(offset * direction, axis=1, keepdims=True)
    outwards = across / np.linalg.norm(across, axis=1, keepdims=True).clip(1e-3)
    by_axis = NS_PER_M * (direction + kappa * outwards) * offset
    return [by_axis[:, 0] + by_axis[:, 1], by_axis[:, 2]]
