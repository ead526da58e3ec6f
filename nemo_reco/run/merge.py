"""Join the result files of a job array into one."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Columns, common_columns
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.conditions.calibration_errors import checked_strings
from nemo_reco.conditions.livetime import time_columns
from nemo_reco.conditions.occupancy import pooled_modules
from nemo_reco.conditions.verdict import examinations_of, health_of, stated_settings
from nemo_reco.io.atomic import written_aside
from nemo_reco.io.result_file import ResultWriter, read_results, tables_of
from nemo_reco.run.summary import Summary
from nemo_reco.tables.trials import jobs_of

Entry = dict[str, Any]


def merge(paths: Sequence[Path], output: Path, command: str, overwrite: bool) -> Summary:
    """Rows follow the order of the files, which are read one at a time."""
    layouts, records, times = [], [], []
    modules: Columns = {}
    for path in paths:
        results = read_results(path)
        records.append(results.metadata)
        times.append(time_columns(results.events))
        modules = pooled_modules([modules, results.modules])
        layouts.append({name: table[:0].copy() for name, table in tables_of(results).items()})
    metadata: Entry = _common_metadata(paths, records) | {"command": command}
    examinations = [one for record in records for one in examinations_of(record)]
    if modules:
        metadata["health"] = health_of(
            examinations, modules, common_columns(times), metadata["inputs"]
        )
    if len(paths) > 1:  # a part without an examination has nothing that could be pooled
        metadata["string_disagreement"] = checked_strings(
            examinations_of(metadata), metadata["inputs"]
        )

    summary, coverage = Summary(metadata), _Coverage(metadata["inputs"])
    with (
        written_aside(output, overwrite) as aside,
        ResultWriter(aside, layouts, metadata, modules) as writer,
    ):
        for path in paths:
            results = read_results(path)
            if "input_index" in results.events:
                coverage.add(results.events, results.metadata["inputs"], path)
            tables = tables_of(results)
            writer.append(tables, results.seconds)
            summary.add(tables)
    coverage.warn_of_gaps()
    return summary


def _common_metadata(paths: Sequence[Path], parts: list[Entry]) -> Entry:
    inputs: dict[str, Entry] = {}
    models: dict[str, Entry] = {}
    for path, part in zip(paths, parts, strict=True):
        differing = ["methods"] * (part.get("methods") != parts[0].get("methods"))
        differing += ["settings"] * (stated_settings(part) != stated_settings(parts[0]))
        for model in part.get("response_model", []):
            if models.setdefault(model["sensor"], model)["sha256"] != model["sha256"]:
                differing.append("response models")
        for source in part.get("inputs", []):
            known = inputs.setdefault(_identity(source), source)
            if Path(known.get("geometry") or "").name != Path(source.get("geometry") or "").name:
                differing.append("detector files")
            if known.get("metadata", {}).get("alignments") != source.get("metadata", {}).get(
                "alignments"
            ):
                differing.append("alignments")
            if jobs_of(known.get("metadata", {})) != jobs_of(source.get("metadata", {})) and (
                "whole_size" in part or "whole_size" in parts[0]
            ):
                differing.append("selections")
            if "detector" in known and known["detector"] != source.get(
                "detector", known["detector"]
            ):
                differing.append("detectors")
        if differing:
            cause = f"its {differing[0]} differ from those of an earlier part"
            raise InputError(cause, "Merge only parts of one job.", path)
    skipped = {one["path"]: one for part in parts for one in part.get("skipped_inputs", [])}
    joined = {"inputs": inputs, "response_model": models, "skipped_inputs": skipped}
    first = parts[0]
    if "whole_size" in first and len(parts) > 1:
        sizes = {json.dumps(part["inputs"]): part.get("whole_size", 0) for part in parts}
        first = first | {"whole_size": sum(sizes.values())}
    if any(part.get("measured_errors") != first.get("measured_errors") for part in parts):
        first = first | {"settings": stated_settings(first), "measured_errors": {}}
    return first | {"run_stamps": {}} | {key: list(one.values()) for key, one in joined.items()}


def _identity(source: Entry) -> str:
    """By content, since jobs may reach one file by different paths."""
    name = "" if source.get("n_events", 1) else source["path"]  # empty jobs can be alike
    return str(source.get("digest", source["path"])) + Path(name).name


class _Coverage:
    """Which rows of each input the parts have held so far."""

    def __init__(self, inputs: list[Entry]) -> None:
        self._inputs = inputs
        self._index = {_identity(source): index for index, source in enumerate(inputs)}
        self._is_held = [np.zeros(source["n_events"], bool) for source in inputs]

    def add(self, events: Columns, own_inputs: list[Entry], path: Path) -> None:
        """Also renumbers the part's ``input_index`` for the merged list of inputs."""
        renumbered = np.array([self._index[_identity(source)] for source in own_inputs])
        events["input_index"] = renumbered[events["input_index"]]
        for index in np.unique(renumbered):
            rows = events["input_row"][events["input_index"] == index]
            if self._is_held[index][rows].any():
                cause = "some of its events are in an earlier file too"
                raise InputError(cause, "Check the ranges of the jobs.", path)
            self._is_held[index][rows] = True

    def warn_of_gaps(self) -> None:
        for source, is_held in zip(self._inputs, self._is_held, strict=True):
            is_selected = any("selections" in job for job in jobs_of(source.get("metadata", {})))
            if "digest" in source and not is_selected and not is_held.all():
                gap = f"{np.sum(~is_held):,} events, the first in row {is_held.argmin()}"
                message = f"{source['path']}: the parts lack {gap}. Did a job fail?"
                warnings.warn(message, InputWarning, stacklevel=2)
