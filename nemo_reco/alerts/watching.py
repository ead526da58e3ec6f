"""The watcher, as Python offers it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nemo_reco._support.arguments import check_arguments
from nemo_reco.alerts.alerting import Alerter
from nemo_reco.alerts.notice import AlertSettings
from nemo_reco.alerts.watcher import Watcher
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.result_file import Source
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.run.job import RunJob
from nemo_reco.settings.reconstruction import ReconstructionSettings


def watch(
    folder: str | os.PathLike[str],
    directory: str | os.PathLike[str],
    *,
    once: bool = False,
    expected: Source | Sequence[Source] = (),
    methods: str | Iterable[str] = "gsf",
    geometry: str | os.PathLike[str] | None = None,
    model: str | os.PathLike[str] | None = None,
    alignment: str | os.PathLike[str] | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    **alert_settings: Any,
) -> None:
    """Fit each file of a folder as it arrives, and write its alerts, as ``nemo-reco watch`` does.

    Parameters
    ----------
    folder : str or path
        Where the files of events arrive.
    directory : str or path
        It gets ``STEM.reco.h5`` for each, ``alerts/``, and ``index.html``.
    once : bool
        Do what is there, and return. Otherwise it runs until it is interrupted.
    expected : Results, str or path, or a sequence of them
        As for `write_alerts`.
    methods, settings, jobs : optional
        As for `reconstruct`.
    geometry, model, alignment : str or path, optional
        Their files.
    **alert_settings : optional
        As for `write_alerts`.

    Examples
    --------
    >>> import nemo_reco, pathlib
    >>> pathlib.Path("incoming").mkdir()
    >>> nemo_reco.write_events(nemo_reco.simulate(3, seed=1), "incoming/first.h5")
    >>> nemo_reco.watch("incoming", "shift", once=True)
    >>> len(nemo_reco.read_results("shift/first.reco.h5"))
    3
    """
    check_arguments(watch, locals())
    chosen = ReconstructionSettings.of(settings)
    opener = Opener(geometry, None, chosen.medium, Path(alignment) if alignment else None)
    job = RunJob((), parse_methods(methods), chosen, opener, Path(model) if model else None)
    alerter = Alerter(expected, AlertSettings.of(alert_settings))
    Watcher(Path(folder), Path(directory), job, alerter, jobs=jobs).follow(once)
