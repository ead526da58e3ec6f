"""What a sample is and in which detector, in words, from the records of its inputs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco.analysis.coverage import (
    ALL_SKY,
    ANY_GEV,
    Range,
    bands_of,
    channels_of,
    merged_ranges,
)
from nemo_reco.tables.generation import Generation
from nemo_reco.tables.provenance import InputRecord, Place
from nemo_reco.telescope.dates import date_text, is_date
from nemo_reco.telescope.statement import statement

_UNWEIGHTED = {"bundles": "muon bundles", "noise": "noise"}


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
    generations = [
        part.generation for job in jobs for part in job.merged or [job] if part.generation
    ]
    sources = [origin.simulation.settings.source for origin in origins if origin.simulation]
    places = dict.fromkeys(f"from {thrown.aimed_at}" for thrown in generations if thrown.aimed_at)
    thrown_text = ", ".join([coverage_text(generations), *places])
    kinds = [thrown_text, *(_UNWEIGHTED.get(source.kind) for source in sources)]
    what = " and ".join(dict.fromkeys(filter(None, kinds)))
    plural = "s" * (count != 1)
    if not (what or has_truth):
        dates = events.get("utc_s", np.zeros(0))
        dates = dates[is_date(dates)]
        days = dict.fromkeys(map(date_text, [dates.min(), dates.max()] if len(dates) else []))
        return f"{count:,} event{plural} without truth" + f", of {' to '.join(days)}" * bool(days)
    return f"{count:,} simulated event{plural}" + f" of {what}" * bool(what)


def coverage_text(generations: Sequence[Generation], cos_zenith: Range = ALL_SKY) -> str:
    """As in "νμ CC, 100 GeV to 10 PeV, up-going". Only these directions are told."""
    alike = defaultdict(list)
    for channel, of_channel in channels_of(generations).items():
        alike[_region_text(of_channel, cos_zenith)].append(channel)
    return "; ".join(
        ", ".join(filter(None, [_channels_text(channels), region]))
        for region, channels in alike.items()
    )


def energy_text(gev: float) -> str:
    step = int(np.clip(np.log10(gev * 1.005) // 3, 0, 3))
    return f"{float(f'{gev / 1e3**step:.2g}'):g} {'GTPE'[step]}eV"


def _region_text(generations: list[Generation], cosines: Range) -> str:
    by_energies, texts = defaultdict(list), []
    for band, energies in bands_of(generations, cosines):
        by_energies[energies].append(band)
    by_energies.pop((), None)
    for energies, bands in by_energies.items():
        gev = [" to ".join(dict.fromkeys(map(energy_text, e))) for e in energies if e != ANY_GEV]
        zeniths = [_zenith_text(band) for band in merged_ranges(bands) if band != ALL_SKY]
        texts.append(", ".join(" and ".join(parts) for parts in (gev, zeniths) if parts))
    return ", and ".join(texts)


def _zenith_text(band: Range) -> str:
    degrees = dict.fromkeys(f"{angle:.0f}°" for angle in np.degrees(np.arccos(band[::-1])))
    return "up-going" if [*degrees] == ["90°", "180°"] else f"zenith {' to '.join(degrees)}"


def _channels_text(channels: list[tuple[str, int]]) -> str:
    names = [
        name
        if (name, -sign) in channels
        else f"{name} without anti-ν"
        if sign > 0
        else f"anti-{name}"
        for name, sign in channels
    ]
    return " and ".join(dict.fromkeys(names))
