"""What a sample is and in which detector, in words, from the records of its inputs."""

from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco.tables.generation import NEUTRINOS, Generation
from nemo_reco.tables.provenance import InputRecord, Place
from nemo_reco.telescope.dates import date_text, is_date
from nemo_reco.telescope.statement import statement

_FLAVOURS = {12: "νe", 14: "νμ", 16: "ντ"}
_KINDS = {"bundles": "muon bundles", "noise": "noise", "atmospheric-muons": "atmospheric muons"}


def energy_text(gev: float) -> str:
    step = int(np.clip(np.log10(gev * 1.005) // 3, 0, 3))
    return f"{float(f'{gev / 1e3**step:.2g}'):g} {'GTPE'[step]}eV"


def detector_text(inputs: list[InputRecord]) -> str:
    largest = max(inputs, key=lambda record: record.detector.n_pmts if record.detector else 0)
    outline, file_name = largest.detector, Path(largest.geometry or "").name
    if not outline:
        return file_name or "an unnamed detector"
    name, size = outline.name or file_name, f"{outline.n_strings} strings, {outline.n_pmts:,} PMTs"
    return f"{name} ({size})" if name else size


def first_site(inputs: list[InputRecord]) -> Place | None:
    return next((record.site for record in inputs if record.site), None)


def telescope_lines(inputs: list[InputRecord]) -> list[str]:
    outlines = (record.detector for record in inputs if record.detector)
    lines = (line for outline in outlines for line in statement(outline, outline.sensor))
    return list(dict.fromkeys(lines))


def events_text(inputs: list[InputRecord], events: Columns, has_truth: bool) -> str:
    count, origins = len(events["event_id"]), [record.metadata for record in inputs]
    jobs = [job for origin in origins for job in origin.each_job]
    generations = [job.generation for job in jobs if job.generation]
    sources = [origin.simulation.settings.source for origin in origins if origin.simulation]
    kinds = [*map(_primary_text, generations), *(_KINDS.get(source.kind) for source in sources)]
    what = " and ".join(dict.fromkeys(filter(None, kinds)))
    plural = "s" * (count != 1)
    if not (what or has_truth):
        dates = events.get("utc_s", np.zeros(0))
        dates = dates[is_date(dates)]
        days = dict.fromkeys(map(date_text, [dates.min(), dates.max()] if len(dates) else []))
        return f"{count:,} event{plural} without truth" + f", of {' to '.join(days)}" * bool(days)
    text = f"{count:,} simulated event{plural}" + f" of {what}" * bool(what)
    if ends := [end for thrown in generations for end in thrown.energy_gev]:
        text += f", {' to '.join(dict.fromkeys(map(energy_text, [min(ends), max(ends)])))}"
    if ends := [end for thrown in generations for end in thrown.cos_zenith]:
        text += ", up-going" * (max(ends) <= 0)
    return text


def _primary_text(generation: Generation) -> str:
    if generation.primary != NEUTRINOS:
        return _KINDS.get(generation.primary, generation.primary)
    flavours = dict.fromkeys(_FLAVOURS.get(abs(pdg), "ν") for pdg in generation.pdg_types)
    return f"{'/'.join(flavours)} {'/'.join(generation.currents).upper()}"
