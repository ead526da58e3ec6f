"""What tests in several folders need."""

import subprocess
import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from typer.testing import CliRunner

from nemo_reco._support.arrays import vectors
from nemo_reco.cli import app
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.simulation.light_tables import PHOTONS, light_tables
from nemo_reco.tables.events import Events, offsets_of
from nemo_reco.telescope.cherenkov import SEA_WATER, expected_time, track_coordinates
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.water import Water

COMMAND = [sys.executable, "-m", "nemo_reco"]
POSITION, DIRECTION = np.array([31.0, 47.0, 12.0]), np.array([0.48, 0.6, 0.64])


def nemo_reco_command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )


def invoke(*arguments):
    """A command in this process, which is quicker."""
    return CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )


def quick_light_tables():
    """A context in which other water than the default is tabulated in seconds."""

    def tables(module, water, photons=PHOTONS):
        return light_tables(module, water, photons if water == Water() else 20_000)

    return patch("nemo_reco.simulation.simulator.light_tables", tables)


def angles_deg(tracks, truth):
    return np.degrees(angle_between(vectors(tracks, "dir"), vectors(truth, "dir")))


def events_of(detector, hit_lists):
    """Events from a list of (PMT rows, times, charges)."""
    pmt, time, charge = (np.concatenate(column) for column in zip(*hit_lists, strict=True))
    offsets = offsets_of(np.array([len(hits[0]) for hits in hit_lists]))
    table = {"event_id": 100 - 7 * np.arange(len(hit_lists))}
    return Events(detector, offsets, pmt.astype(int), time * 1.0, charge.astype("f4"), table)


def hits_of(events):
    return events.pmt, events.time, events.charge


def direct_hits(detector, position, direction, reach_m=100.0, medium=SEA_WATER):
    """A hit at exactly the time of the direct light on every PMT near the track."""
    across = track_coordinates(detector.position, position, direction)[1]
    pmt = np.flatnonzero(across < reach_m)
    time = expected_time(detector.position[pmt], position, direction, 0.0, medium)
    return pmt, time, np.maximum(60 / (across[pmt] + 5), 1.0)


def shuffled(events, seed=0):
    keys = np.repeat(np.arange(len(events)), events.n_hits)
    order = np.lexsort([np.random.default_rng(seed).random(len(keys)), keys])
    pmt, time, charge = (column[order] for column in hits_of(events))
    return replace(events, pmt=pmt, time=time, charge=charge, hit_columns={})


def assert_same_results(one, other):
    assert list(one.tracks) == list(other.tracks)
    for method, tracks in one.tracks.items():
        for column in tracks.dtype.names:
            np.testing.assert_array_equal(
                tracks[column], other.tracks[method][column], f"{method} {column}"
            )
    for column in one.neutrinos.dtype.names:
        np.testing.assert_array_equal(one.neutrinos[column], other.neutrinos[column], column)
    for method, covariance in one.covariance.items():
        np.testing.assert_array_equal(covariance, other.covariance[method])


def batch_of(events, settings=None):
    """The events as the search and the fits see them, and the origin of their frame."""
    model = default_model(events.detector.sensor)
    chain = Reconstructor(events.detector, model, ReconstructionSettings.of(settings))
    return chain.prepare(events), chain.index.origin


def with_noise(hits, detector, count=600, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.integers(len(detector), size=count), rng.uniform(-4000, 4000, count), np.ones(count)
    return tuple(map(np.concatenate, zip(hits, noise, strict=True)))
