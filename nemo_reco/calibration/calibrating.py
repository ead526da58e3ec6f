"""Calibrate a response model on events in memory or in files."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

from nemo_reco._support.arguments import Name, check_arguments, each_loaded, loaded
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.calibration.calibrator import Calibrator
from nemo_reco.calibration.in_the_sea import at_home, in_their_conditions
from nemo_reco.calibration.neutrino_examples import by_telescope, kind_of, seen_by
from nemo_reco.calibration.neutrino_learners import neutrino_learners
from nemo_reco.conditions.model_choice import made_for, model_for, optics_of
from nemo_reco.io.alignment_file import read_alignment
from nemo_reco.io.conversion import batches_of
from nemo_reco.io.events.registry import Opener, read_events
from nemo_reco.io.model_file import read_model
from nemo_reco.parallel.chunks import CHUNK_EVENTS, chunk_ranges
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.alignment import Alignment, aligned
from nemo_reco.tables.events import Events
from nemo_reco.tables.repeats import Repeats


def calibrate(
    events: Events | Name | Iterable[Events | Name],
    *,
    use_truth: bool = True,
    base: ResponseModel | Name | None = None,
    components: int = N_GAUSSIANS,
    methods: str | Iterable[str] = "gsf,likelihood",
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    alignment: Alignment | Name | None = None,
    max_events: int | None = None,
    jobs: int | None = None,
) -> ResponseModel:
    """Fit a response model, by correcting a base model wherever that gains on held-out events.

    Parameters
    ----------
    events : Events, str or path, or an iterable of them
        At least 50 with a usable track; a thousand or more is better.
    use_truth : bool
        Without truth, the tracks are fitted first, the errors come from the scatter between halves
        of the strings, and the energy scale stays the base model's.
    base : ResponseModel, str or path, optional
        By default the one for the detector's module and water.
    components : int
        Gaussians in each mixture, from 1 to 5.
    methods : str or iterable of str
        Whose errors to calibrate.
    settings : ReconstructionSettings or dict, optional
        As for `reconstruct`.
    alignment : Alignment, str or path, optional
        As for `reconstruct`.
    max_events : int, optional
        Only the first so many are held in memory. Later ones serve only the table of neutrinos,
        which is trained on simulated neutrinos and atmospheric muons with weights.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.

    Returns
    -------
    ResponseModel
        A fifth of the events is held out, and ``provenance["held_out"]`` tells how well the model
        describes them, and in ``is_better`` whether that beats the base model. With truth, it has
        their coverage and energy bias ``before`` and ``after``.

    Raises
    ------
    InputError
        If there are too few usable events, or no truth though it is asked for.

    Examples
    --------
    >>> import nemo_reco
    >>> model = nemo_reco.calibrate(nemo_reco.simulate(60, seed=1), methods="gsf")
    >>> model.sensor, model.provenance["tracks"]
    ('pmt10', 'true tracks')
    """
    check_arguments(calibrate, locals())
    if components not in range(1, N_GAUSSIANS + 1):
        raise InputError(
            f"a mixture cannot have {components} components", f"Give 1 to {N_GAUSSIANS}."
        )
    names, chosen = parse_methods(methods), ReconstructionSettings.of(settings)
    parts, alignment = each_loaded(events, read_events), loaded(alignment, read_alignment)
    chunks = _in_chunks(part if alignment is None else aligned(part, alignment) for part in parts)
    batches, later = _split(chunks, math.inf if max_events is None else max_events)
    if not batches:
        raise InputError("there are no events to calibrate on")
    detector = batches[0].detector
    base = model_for(detector, loaded(base, read_model))
    corrected, base = in_their_conditions(batches, base, chosen, jobs, follows_tracks=not use_truth)
    calibrator = Calibrator(corrected, base, chosen, components, jobs)
    model = calibrator.from_truth(names) if use_truth else calibrator.from_fits(names)
    record = {"at_home": at_home(batches, model, base, chosen, jobs)._asdict()}
    record |= made_for(detector, base, use_truth)
    model = replace(model, provenance=model.provenance | record)
    simulated = filter(kind_of, chain(batches, later)) if use_truth else ()
    return _with_neutrinos(model, simulated, chosen, jobs)


def _split(chunks: Iterator[Events], most: float) -> tuple[list[Events], Iterator[Events]]:
    first = []
    for events in chunks:
        if len(events) > most:
            first += [events[: int(most)]] * (most > 0)
            return first, chain([events[int(most) :]], chunks)
        first.append(events)
        most -= len(events)
    return first, chunks


def _with_neutrinos(
    model: ResponseModel,
    batches: Iterable[Events],
    settings: ReconstructionSettings,
    jobs: int | None,
) -> ResponseModel:
    chain_for = lru_cache(2)(partial(Reconstructor, model=model, settings=settings))
    fitted = list(on_threads(lambda part: seen_by(chain_for(part.detector), part), batches, jobs))
    try:
        telescopes = by_telescope(fitted)
    except InputError as error:
        message = f"the neutrino score is not trained, since the events have no rates: {error}"
        warnings.warn(message, InputWarning, stacklevel=3)
        return model
    return replace(model, learners=neutrino_learners(model.learners, telescopes, jobs))


def batches_of_files(
    paths: Sequence[Path], opener: Opener, max_events: int, needs_truth: bool
) -> Iterator[Events]:
    """Beyond `max_events`, only those that can train the table of neutrinos."""
    for path in paths:
        with opener.open(path) as source:
            empty = source.read(0, 0)
            if needs_truth and not empty.truth:
                raise InputError(
                    "the file has no truth", "Add --no-truth to calibrate from fitted tracks.", path
                )
            is_all_wanted = needs_truth and kind_of(empty)
            yield from batches_of(source, len(source) if is_all_wanted else max_events)
            max_events = max(max_events - len(source), 0)


def _in_chunks(batches: Iterable[Events]) -> Iterator[Events]:
    optics, repeats = None, Repeats()
    for events in batches:
        repeats.add_events(events)
        optics = optics or optics_of(events.detector)
        if optics_of(events.detector) != optics:
            cause = "the events come from different kinds of sensor, or different water"
            raise InputError(cause, "Calibrate each apart.")
        for rows in chunk_ranges(events.n_hits, 0, len(events), CHUNK_EVENTS):
            yield events[slice(*rows)]
    repeats.check()
