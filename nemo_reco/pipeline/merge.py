"""Join the result files of a job array into one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import written_aside
from nemo_reco.io.result_file import ResultWriter, read_results, tables_of
from nemo_reco.pipeline.summary import Summary


def merge(paths: Sequence[Path], output: Path, command: str) -> Summary:
    """Rows follow the order of the files, which are read one at a time."""
    layouts, metadata, inputs = [], dict[str, Any](), list[dict[str, Any]]()
    models: list[dict[str, Any]] = []
    for path in paths:
        results = read_results(path)
        metadata = metadata or results.metadata
        for key in ("methods", "settings"):
            if results.metadata.get(key) != metadata.get(key):
                raise InputError(
                    f"its {key} differ from those of {paths[0]}",
                    "Merge only parts of one job.",
                    path,
                )
        inputs += [record for record in results.metadata.get("inputs", []) if record not in inputs]
        models += [
            record for record in results.metadata.get("response_model", []) if record not in models
        ]
        layouts.append({name: table[:0].copy() for name, table in tables_of(results).items()})

    summary, seen = Summary(), np.zeros(0, np.int64)
    metadata = {**metadata, "command": command, "inputs": inputs, "response_model": models}
    with written_aside(output) as aside, ResultWriter(aside, layouts, metadata) as writer:
        for path in paths:
            results = read_results(path)
            if "input_index" in results.events:
                new_index = np.array(
                    [inputs.index(record) for record in results.metadata["inputs"]]
                )
                results.events["input_index"] = new_index[results.events["input_index"]]
                keys = (results.events["input_index"] << 40) + results.events["input_row"]
                if np.isin(keys, seen).any():
                    raise InputError(
                        "some of its events are in an earlier file too",
                        "Check the ranges of the jobs.",
                        path,
                    )
                seen = np.append(seen, keys)
            tables = tables_of(results)
            writer.append(tables, results.seconds)
            summary.add(tables)
    return summary
