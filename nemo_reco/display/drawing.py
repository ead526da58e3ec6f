"""Find one event, fit it if need be, and draw it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.errors import InputError
from nemo_reco.display.picture import picture_of, write_picture
from nemo_reco.display.view import EventView, view_of
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.conversion import batches_of
from nemo_reco.io.events.registry import Opener, read_events
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.faults import reading
from nemo_reco.io.model_file import read_model
from nemo_reco.io.result_file import read_results
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.events import Events
from nemo_reco.tables.results import Results
from nemo_reco.telescope.sky import Location


def draw_event(
    event: Events | Name,
    path: Name | None = None,
    *,
    results: Results | Name | None = None,
    method: str | None = None,
    title: str | None = None,
    model: ResponseModel | Name | None = None,
    site: str | tuple[float, float] | None = None,
    rotation_deg: float | None = None,
    overwrite: bool | None = None,
) -> Figure | None:
    """Draw one event with its track, or as a shower if its ``track_score`` says so.

    Parameters
    ----------
    event : Events, str or path
        One event, such as ``events[3]``.
    path : str or path, optional
        A ``.png``, ``.pdf`` or ``.html`` file to write.
    results : Results, str or path, optional
        They, or their file, hold the track. By default it is fitted here.
    method : str, optional
        Whose track; by default that of ``gsf``.
    title : str, optional
        By default the event's id.
    model : ResponseModel, str or path, optional
        For the fit, if there are no `results`.
    site, rotation_deg : optional
        The same, for its place on the sky; see `sky_coordinates`.
    overwrite : bool, optional
        As for `write_results`.

    Returns
    -------
    matplotlib.figure.Figure or None
        The picture, if there is no `path`.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> nemo_reco.draw_event(events[0], "event.png")
    """
    check_arguments(draw_event, locals())
    if path is not None:
        writer_for(Path(path))  # so that a wrong ending is refused before the fit
    event, model = loaded(event, read_events), loaded(model, read_model)
    if len(event) != 1:
        raise InputError(f"there are {len(event)} events to draw", "Give one, as in events[0].")
    title = title or f"Event {event.event_id[0]}"
    location = Location().changed(site, rotation_deg)
    if results is None:
        view = view_of(event, _fitted(event, method or "gsf", model, location), method, title)
    elif model is not None or location != Location():
        raise InputError("a model or a site is for a new fit", "Leave out --tracks.")
    elif isinstance(results, Results):
        view = view_of(event, results, method, title)
    else:
        with reading(Path(results)):
            view = view_of(event, read_results(results), method, title)
    if path is None:
        return picture_of(view)
    write = writer_for(Path(path))
    with written_aside(path, Kind.DISPLAY, overwrite, event.read_from) as aside:
        write(view, aside)
    return None


def writer_for(path: Path) -> Callable[[EventView, Path], None]:
    if path.suffix.lower() in (".png", ".pdf"):
        return write_picture
    if path.suffix.lower() == ".html":
        from nemo_reco.display.page import write_page

        return write_page
    raise InputError("this kind of file cannot be drawn", "End it in .png, .pdf or .html.", path)


def read_event(path: Path, opener: Opener, event_id: int | None, row: int | None) -> Events:
    """By its id or by its row. The only event of a file needs neither."""
    if event_id is not None and row is not None:
        raise InputError("both --event and --row are given", "Give one of them.")
    with opener.open(path) as source:
        if not len(source):
            raise InputError("the file has no events", "Choose another.", path)
        if event_id is not None:
            return _with_id(source, event_id)
        if row is None and len(source) > 1:
            raise InputError(f"the file has {len(source):,} events", "Choose with --event.", path)
        if (row := row or 0) >= len(source):
            raise InputError(f"there is no row {row}", f"Give 0 to {len(source) - 1}.", path)
        return source.read(row, row + 1)


def _with_id(source: EventSource, event_id: int) -> Events:
    # Ids mostly count up by one, which spares reading a large file.
    guess = event_id - int(source.read(0, 1).event_id[0])
    if 0 <= guess < len(source) and (event := source.read(guess, guess + 1)).event_id == event_id:
        return event
    limits = []
    for batch in batches_of(source, len(source)):
        if len(rows := np.flatnonzero(batch.event_id == event_id)):
            return batch[rows[:1]]
        limits += [batch.event_id.min(), batch.event_id.max()]
    cure = f"Its ids lie between {min(limits)} and {max(limits)}."
    raise InputError(f"there is no event {event_id}", cure, source.path)


def _fitted(event: Events, method: str, model: ResponseModel | None, site: Location) -> Results:
    # Imported here because loading the fitters is slow, and stored tracks do not need them.
    from nemo_reco.run.memory import reconstruct

    ours = "gsf" if method in event.other_tracks else method
    settings = {"loss_profile": True, "showers": True, "site": site}
    return reconstruct(event, ours, model=model, settings=settings, jobs=1)
