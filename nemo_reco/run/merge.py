"""Join the result files of a job array into one."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, common_columns
from nemo_reco._support.errors import InputError
from nemo_reco.conditions.livetime import time_columns
from nemo_reco.conditions.occupancy import pooled_modules
from nemo_reco.conditions.verdict import with_health
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.recorded_paths import relocated
from nemo_reco.io.result_file import folder_of, read_results
from nemo_reco.io.result_writer import ResultWriter, layout_of
from nemo_reco.run.summary import Summary
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.provenance import InputRecord, ModelRecord, Provenance
from nemo_reco.tables.repeats import INSIST, Repeats


def merge(
    paths: Sequence[Path],
    output: Path,
    command: str,
    overwrite: bool,
    allow_repeats: bool = False,
    allow_gaps: bool = False,
) -> Summary:
    """Rows follow the order of the files, which are read one at a time."""
    layouts, parts, times, periods = [], [], [], []
    modules: Columns = {}
    repeats = Repeats()
    for path in paths:
        repeats.add_results(results := read_results(path), path)
        layouts.append(layout_of(results))
        parts.append(relocated(results.provenance, folder_of(results), output))
        periods.append(results.periods)
        times.append(time_columns(results.events))
        modules = pooled_modules([modules, results.modules])
    whole = _joined(paths, parts).changed(
        command=command,
        run_stamps={},
        allows_repeats=allow_repeats or all(part.allows_repeats for part in parts),
    )
    if not allow_repeats:
        repeats.check(INSIST)
    if modules:
        examinations = [examined for part in parts for examined in part.examinations]
        whole = with_health(whole, examinations, common_columns(times))

    summary, coverage = Summary(whole), _Coverage(whole.inputs)
    periods = [
        own.with_inputs(coverage.numbers_of(part.inputs))
        for own, part in zip(periods, parts, strict=True)
    ]
    with (
        written_aside(output, Kind.RESULTS, overwrite, paths) as aside,
        ResultWriter(aside, layouts, whole, modules, Periods.joined(periods)) as writer,
    ):
        for path, part in zip(paths, parts, strict=True):
            results = read_results(path)
            if "input_index" in results.events:
                coverage.add(results.events, part.inputs)
            writer.append(results)
            summary.add(results)
        if not allow_gaps:
            coverage.check_is_whole()
    return summary


def _joined(paths: Sequence[Path], parts: list[Provenance]) -> Provenance:
    first = parts[0]
    inputs: dict[str, InputRecord] = {}
    models: dict[str, ModelRecord] = {}

    def differences(part: Provenance) -> Iterator[tuple[str, bool]]:
        yield "methods", part.methods != first.methods
        yield "settings", part.stated_settings != first.stated_settings
        for model in part.response_model:
            yield "response models", models.setdefault(model.sensor, model).sha256 != model.sha256
        is_cut = part.whole_size is not None or first.whole_size is not None
        for record in part.inputs:
            known = inputs.setdefault(_identity(record), record)
            files = [Path(either.geometry or "").name for either in (known, record)]
            yield "detector files", files[0] != files[1]
            yield "alignments", known.metadata.alignments != record.metadata.alignments
            yield "selections", is_cut and known.metadata.each_job != record.metadata.each_job
            are_outlined = known.detector is not None and record.detector is not None
            yield "detectors", are_outlined and known.detector != record.detector

    for path, part in zip(paths, parts, strict=True):
        for what, differs in differences(part):
            if differs:
                cause = f"its {what} differ from those of an earlier part"
                raise InputError(cause, "Merge only parts of one job.", path)
    skipped = {record.path: record for part in parts for record in part.skipped_inputs}
    whole = first.changed(
        inputs=[*inputs.values()],
        response_model=[*models.values()],
        skipped_inputs=[*skipped.values()],
    )
    if first.whole_size is not None:
        sizes = {repr(part.inputs): part.whole_size or 0 for part in parts}
        whole = whole.changed(whole_size=sum(sizes.values()))
    if any(part.measured_errors != first.measured_errors for part in parts):
        whole = whole.changed(settings=first.stated_settings, measured_errors=None)
    return whole


def _identity(record: InputRecord) -> str:
    """By content, since jobs may reach one file by different paths."""
    name = "" if record.n_events else record.path  # empty jobs can be alike
    return (record.digest or record.path) + Path(name).name


class _Coverage:
    """Which rows of each input the parts have held so far."""

    def __init__(self, inputs: list[InputRecord]) -> None:
        self._inputs = inputs
        self._index = {_identity(record): index for index, record in enumerate(inputs)}
        self._is_held = [np.zeros(record.n_events, bool) for record in inputs]

    def numbers_of(self, inputs: list[InputRecord]) -> Array:
        """In the merged list."""
        return np.array([self._index[_identity(record)] for record in inputs])

    def add(self, events: Columns, inputs: list[InputRecord]) -> None:
        """Also renumbers the part's ``input_index`` for the merged list of inputs."""
        renumbered = self.numbers_of(inputs)
        events["input_index"] = renumbered[events["input_index"]]
        for index in np.unique(renumbered):
            self._is_held[index][events["input_row"][events["input_index"] == index]] = True

    def check_is_whole(self) -> None:
        for record, is_held in zip(self._inputs, self._is_held, strict=True):
            is_selected = any(job.selections for job in record.metadata.each_job)
            if record.digest and not is_selected and not is_held.all():
                gap = f"{np.sum(~is_held):,} events, the first in row {is_held.argmin()}"
                cure = "Run the job that is missing. To merge without it, add --allow-gaps."
                raise InputError(f"the parts lack {gap}", cure, record.path)
