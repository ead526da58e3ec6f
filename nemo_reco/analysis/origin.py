"""What a sample is and in which detector, in words, from the records of its inputs."""

from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco.tables.generation import NEUTRINOS, Generation
from nemo_reco.tables.trials import jobs_of
from nemo_reco.telescope.dates import is_date
from nemo_reco.telescope.statement import statement

Record = dict[str, Any]

_FLAVOURS = {12: "νe", 14: "νμ", 16: "ντ"}
_KINDS = {"bundles": "muon bundles", "noise": "noise", "atmospheric-muons": "atmospheric muons"}


def energy_text(gev: float) -> str:
    step = int(np.clip(np.log10(gev * 1.005) // 3, 0, 3))
    return f"{float(f'{gev / 1e3**step:.2g}'):g} {'GTPE'[step]}eV"


def date_text(utc_s: float, unit: Any = "D") -> str:
    return str(np.datetime64(round(utc_s * 1e3), "ms").astype(f"datetime64[{unit}]")).replace(
        "T", " "
    )


def detector_text(inputs: list[Record]) -> str:
    record = max(inputs, key=lambda one: one.get("detector", {}).get("n_pmts", 0), default={})
    outline = record.get("detector", {})
    name = outline.get("name") or Path(record.get("geometry") or "").name
    if not outline:
        return name or "an unnamed detector"
    size = f"{outline['n_strings']} strings, {outline['n_pmts']:,} PMTs"
    return f"{name} ({size})" if name else size


def first_site(inputs: list[Record]) -> Record | None:
    return next((one["site"] for one in inputs if "site" in one), None)


def telescope_lines(inputs: list[Record]) -> list[str]:
    outlines = (one["detector"] for one in inputs if "detector" in one)
    return list(dict.fromkeys(line for one in outlines for line in statement(one, one["sensor"])))


def events_text(inputs: list[Record], events: Columns, has_truth: bool) -> str:
    count, metadata = len(events["event_id"]), [one.get("metadata", {}) for one in inputs]
    generations = [
        generation for one in metadata for job in jobs_of(one) if (generation := Generation.of(job))
    ]
    sources = [one.get("simulation", {}).get("settings", {}).get("source", {}) for one in metadata]
    kinds = [*map(_primary_text, generations), *(_KINDS.get(one.get("kind")) for one in sources)]
    what = " and ".join(dict.fromkeys(filter(None, kinds)))
    plural = "s" * (count != 1)
    if not (what or has_truth):
        dates = events.get("utc_s", np.zeros(0))
        dates = dates[is_date(dates)]
        days = dict.fromkeys(map(date_text, [dates.min(), dates.max()] if len(dates) else []))
        return f"{count:,} event{plural} without truth" + f", of {' to '.join(days)}" * bool(days)
    text = f"{count:,} simulated event{plural}" + f" of {what}" * bool(what)
    if ends := [end for one in generations for end in one.energy_gev]:
        text += f", {' to '.join(dict.fromkeys(map(energy_text, [min(ends), max(ends)])))}"
    if ends := [end for one in generations for end in one.cos_zenith]:
        text += ", up-going" * (max(ends) <= 0)
    return text


def _primary_text(generation: Generation) -> str:
    if generation.primary != NEUTRINOS:
        return _KINDS.get(generation.primary, generation.primary)
    flavours = dict.fromkeys(_FLAVOURS.get(abs(one), "ν") for one in generation.pdg_types)
    return f"{'/'.join(flavours)} {'/'.join(generation.currents).upper()}"
