"""Reconstruct events that are in memory."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.errors import InputWarning
from nemo_reco.conditions.model_choice import withheld
from nemo_reco.conditions.verdict import problems
from nemo_reco.io.alignment_file import read_alignment
from nemo_reco.io.events.registry import read_events
from nemo_reco.io.model_file import read_model
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.response.model import ResponseModel
from nemo_reco.run import recipe
from nemo_reco.run.fitter import Fitter
from nemo_reco.run.given_tracks import given_of
from nemo_reco.run.plan import Plan, Rows
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.alignment import Alignment, aligned
from nemo_reco.tables.events import Events
from nemo_reco.tables.repeats import Repeats
from nemo_reco.tables.results import Results, concatenate_results
from nemo_reco.tables.sources import InMemory


def reconstruct(
    events: Events | Name,
    methods: str | Iterable[str] = "gsf",
    *,
    model: ResponseModel | Name | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    alignment: Alignment | Name | None = None,
    starts: Any = None,
) -> Results:
    """Fit a track to every event, in a detector whose conditions are measured on these events.

    Parameters
    ----------
    events : Events, str or path
        Their truth and stored tracks are passed on, and never used.
    methods : str or iterable of str
        Names such as ``"gsf,likelihood"``, or ``"all"``.
    model : ResponseModel, str or path, optional
        By default the one for the detector's module and water.
    settings : ReconstructionSettings or dict, optional
        A dictionary is nested, as in ``{"gsf": {"components": 8}}``.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.
    alignment : Alignment, str or path, optional
        From `align`. It corrects the hits, and gives the default ``calibration_error``.
    starts : structured array, dict of arrays, or another table, optional
        A track for each event, as for `log_likelihood_ratio`. The fits start from the nearest peak
        of Λ, and there is no search for a track. An event whose start is NaN gets none.

    Returns
    -------
    Results
        For each method a row for each event, in metres, nanoseconds, radians and GeV, in the frame
        and on the clock of the input. An event that cannot be fitted has a `Status` and NaN.

    Raises
    ------
    InputError
        For an unknown method or setting, another detector's model or alignment, starts that lack a
        column or have the wrong length, or events that are there twice and would double a rate.

    Warns
    -----
    InputWarning
        For each fault of the detector or the model that ``metadata["health"]`` holds.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    >>> tracks["status"].tolist(), bool((tracks["dir_z"] > 0).all())
    ([0, 0, 0], True)
    """
    check_arguments(reconstruct, locals())
    events, alignment = loaded(events, read_events), loaded(alignment, read_alignment)
    names, chosen = parse_methods(methods), ReconstructionSettings.of(settings)
    given = None if starts is None else given_of(starts, len(events), "starts")
    source = InMemory(events if alignment is None else aligned(events, alignment))
    fitter = Fitter(lambda _: source, names, chosen, loaded(model, read_model), given)
    plan = Plan(fitter, Rows())
    plan.add(0)
    chunks: dict[str, Results] = {}
    provenance, modules, periods, (tasks,) = recipe.run(plan, fitter, chunks, jobs)
    faults = problems(provenance.health) if provenance.health else []
    for problem in faults + withheld(provenance.response_model):
        warnings.warn(problem, InputWarning, stacklevel=2)
    metadata = provenance.changed(command="nemo_reco.reconstruct").as_json()
    results = concatenate_results([chunks[task.name] for task in tasks])
    if provenance.health and provenance.health.event_rate_hz:
        repeats = Repeats()
        repeats.add_results(results)
        repeats.check()
    return replace(results, metadata=metadata, modules=modules, **periods._asdict())
