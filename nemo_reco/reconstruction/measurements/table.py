"""What every fitter is given: hits in the frame of a hypothesis, whose state is therefore zero."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, stacked
from nemo_reco.kernels.jit import inline, spliced
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import ZEROS, diagonal, store
from nemo_reco.reconstruction.hits.detector_tables import Optics
from nemo_reco.response.tables import Pdf


@quantities
class Measured:
    """A table of a fit's hits. From `DELAY` to `RESIDUAL` it is filled in by `fit.weights`."""

    X = 0
    Y = 1
    Z = 2
    TIME = 3
    MODULE = 4
    HIT_CLASS = 5
    LINK = 6  # its string, among the fit's
    LEVER_X = 7  # ns by which it is delayed for each metre that the string's top leans along x
    LEVER_Y = 8
    DELAY = 9  # that its string's offsets give it
    CAVITY = 10  # the variance of its time as the other hits predict it
    SHIFT = 11  # by how much that prediction is earlier than the state's
    PULL = 12  # the slope of its log-likelihood by the expected time
    PRECISION = 13  # minus the curvature
    EXPECTED = 14  # its Fisher information, times the probability that it is not noise
    GRADIENT = 15  # of the expected time by the state, in six numbers
    RESIDUAL = 21  # to each of the two sources
    MIXTURES = 23  # a `Pdf` for each source; see `mixture`
    N_QUANTITIES = MIXTURES + 2 * Pdf.N_QUANTITIES


VAGUE_INFORMATION = tuple(sigma**-2.0 for sigma in (100.0, 100.0, 500.0, 0.5, 0.5, 30.0))
"""Keeps a fit finite in whatever the hits leave open, such as the bearing about one string."""

SETUP = np.dtype(
    [
        ("first", "i8"),
        ("count", "i8"),  # of its measurements
        ("first_link", "i8"),
        ("n_links", "i8"),
        ("first_kind", "i8"),
        ("end_kind", "i8"),  # the range of its sources
        ("flash_m", "f8"),
        ("brightness", "f8"),
        # What is known beside the times: a vague prior, and the pattern of a shower's light.
        ("information", "f8", 21),
        ("score", "f8", 6),
        ("expected", "f8", 21),  # the same, with what the hits are expected to tell
    ]
)
LINK_ROW = np.dtype(
    [("string", "i8"), ("mean", "f8", 3), ("slope", "f8", (3, 6)), ("covariance", "f8", (3, 3))]
)
"""One string of one fit; see `fit.offsets`."""


class Problem(NamedTuple):
    """A fit for each of the `setups`. Its measurements begin with a block, the most informative
    first, and are filled up to a whole one with hits that have no signal."""

    measurements: Array
    setups: Array
    links: Array
    optics: Optics

    def rows(self) -> tuple[Array, Array]:
        """The fit of each measurement, and its row in the table."""
        counts = self.setups["count"]
        fit = np.arange(len(counts)).repeat(counts)
        return fit, np.arange(len(fit)) + (self.setups["first"] - counts.cumsum() + counts)[fit]


class Task(NamedTuple):
    """One of those fits."""

    hits: Array
    setup: Record
    links: Array
    optics: Optics


@spliced
def task_of(problem: Problem, row: int) -> Task:
    setup = problem.setups[row]
    links = problem.links[setup.first_link : setup.first_link + setup.n_links]
    return by_reference(Task(problem.measurements[:, setup.first :], setup, links, problem.optics))


def empty_problem(n_fits: int, n_measurements: int, n_links: int, optics: Optics) -> Problem:
    return Problem(
        np.zeros((Measured.N_QUANTITIES, n_measurements), np.float32),
        np.zeros(n_fits, (np.record, SETUP)),
        np.zeros(n_links, (np.record, LINK_ROW)),
        optics,
    )


def enlarged(problem: Problem) -> Problem:
    """With twice the room for hits and links."""
    hits, links = problem.measurements, problem.links
    return problem._replace(
        measurements=np.hstack([hits, np.zeros_like(hits)]),
        links=stacked([links, np.zeros_like(links)]),
    )


@inline
def mixture(kind: int, quantity: int) -> int:
    """The place of a source's quantity in the table. Its `SIGNAL`, times the density of a
    residual, is the odds against noise."""
    return Measured.MIXTURES + kind * Pdf.N_QUANTITIES + quantity


@inline
def start_setup(setup: Record, kinds: range, count: int, flash_m: float) -> None:
    setup.first_kind, setup.end_kind = kinds.start, kinds.stop
    setup.count, setup.flash_m = count, flash_m
    store(setup.information, 0, diagonal(VAGUE_INFORMATION))
    store(setup.score, 0, ZEROS)
