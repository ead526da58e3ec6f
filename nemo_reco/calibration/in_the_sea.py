"""A calibration is of the sensor and the water, so the conditions of its events are taken out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.conditions.light import AtHome, in_water, light_at_home
from nemo_reco.conditions.measuring import Measurement
from nemo_reco.conditions.sample import Sample
from nemo_reco.conditions.state import Corrector, sea_of
from nemo_reco.conditions.stretch import Member, Stretch, stretches_of
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.events import Events
from nemo_reco.tables.sources import InMemory


def in_their_conditions(
    batches: list[Events],
    base: ResponseModel,
    settings: ReconstructionSettings,
    jobs: int | None,
    follows_tracks: bool,
) -> tuple[list[Events], ResponseModel]:
    """The events without their faulty modules. If it `follows_tracks`, as a run does, they also get
    its clocks and places, and the base its water. True tracks need the detector as it is stated."""
    corrected, corrector, scales = [], Corrector(settings), []
    for stretch, found in _measured(batches, base, settings, jobs, follows_tracks):
        if (conditions := found.conditions).are_hits_unfit:
            raise InputError("the hits do not fit the detector", "nemo-reco run says in which way.")
        scales.append(np.median(conditions.absorption.value))
        for part, first in zip(stretch.parts, stretch.first_moments.tolist(), strict=False):
            for start, stop in conditions.periods(first, first + part.stop):
                period = batches[part.input_index][start - first : stop - first]
                events, chain, module = corrector.corrected(period, base, conditions, start)
                detector, now = chain.detector, conditions.at(start)
                if now.shift_m.any():
                    detector = replace(detector, position=detector.position + now.shift_m[module])
                origin = events.origin.changed(calibration_error=now.errors)
                if now.doubts.hits_fit:
                    corrected.append(replace(events, detector=detector, metadata=origin.as_json()))
    scale = float(np.median(scales)) if scales else 1.0
    return corrected or batches, in_water(base, sea_of(batches[0].detector), scale)


def at_home(
    batches: list[Events],
    model: ResponseModel,
    base: ResponseModel,
    settings: ReconstructionSettings,
    jobs: int | None,
) -> AtHome:
    """What a run finds in a new model's own events, and so must not correct a second time. What the
    model has kept of its base is right for that one's events."""
    has_own_scale = model.energy.log_yield is not base.energy.log_yield
    if model.log_light is base.log_light and not has_own_scale:
        return AtHome.of(base)
    bare = replace(model, provenance={})
    for _, found in _measured(batches, bare, settings, jobs, follows_tracks=True):
        efficiency = round(float(np.median(found.conditions.efficiency.value)), 3)
        # A run stops at its first look if all is sound, but this is the zero of every later run.
        evidence = found.looks.evidence(found.conditions, range(len(found.sample)))
        light = light_at_home(evidence["light"]) if "light" in evidence else AtHome()
        return light._replace(
            efficiency=efficiency if has_own_scale else AtHome.of(base).efficiency
        )
    return AtHome()


def _measured(
    batches: list[Events],
    model: ResponseModel,
    settings: ReconstructionSettings,
    jobs: int | None,
    follows_tracks: bool,
) -> Iterator[tuple[Stretch, Measurement]]:
    members = (Member.of(k, InMemory(events), f"{k:09}") for k, events in enumerate(batches))
    for stretch in stretches_of(members) if settings.self_check else ():
        with Sample(stretch, lambda k, start, stop: batches[k][start:stop], jobs) as sample:
            if sample.evidence:
                measurement = Measurement(sample, model, settings, jobs)
                if follows_tracks:
                    measurement.follow_tracks()
                yield stretch, measurement
