"""The effective area to muons or neutrinos, and the efficiency, from the events' weights."""

from itertools import pairwise

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.coverage import Range, is_filled
from nemo_reco.analysis.instrument_response import INDEX
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.statistics import sum_band
from nemo_reco.report.tables.neutrinos import stages_of
from nemo_reco.report.tables.rows import cos_zenith_edges, energy_edges_gev, table_of, with_error
from nemo_reco.tables.generation import MUONS, NEUTRINOS
from nemo_reco.telescope.volume import Cylinder


def acceptance(sample: Sample) -> DataFrame:
    """Against the generated energy and against the zenith, each averaged over the other: for the
    trigger, and for each selection. A bin that was not thrown all over is NaN."""
    if (exposure := sample.exposure) is None or sample.primary not in (MUONS, NEUTRINOS):
        return DataFrame()
    of_muons = sample.simulation if sample.primary == MUONS else None
    thrown_index = of_muons.settings.source.index if of_muons else None
    index = INDEX if thrown_index is None else thrown_index
    index = index if sample.spectral_index is None else sample.spectral_index
    whole = {variable: exposure.span(variable) for variable in ("energy_gev", "cos_zenith")}
    passed = {stage: exposure.take(rows) for stage, rows in stages_of(sample).items()}
    table = []
    for variable, edges in [
        ("energy_gev", energy_edges_gev(exposure.energy_gev)),
        ("cos_zenith", cos_zenith_edges(len(sample))),
    ]:
        for low, high in _bins(edges, whole[variable]):
            energies, cosines = (whole | {variable: (low, high)}).values()
            known = 1.0 if is_filled(exposure.generations, energies, cosines) else np.nan
            for stage, kept in passed.items():
                area, error, count = kept.area_m2(energies, cosines, index)
                area, error = known * area, known * error
                row = {"method": stage, "variable": variable, "low": low, "high": high}
                row |= {"n_events": count, "primary": sample.primary}
                row |= with_error("effective_area_m2", sum_band(area, error))
                if of_muons and of_muons.generation_surface:
                    surface = _mean_area_m2(Cylinder(**dict(of_muons.generation_surface)), cosines)
                    row |= with_error("efficiency", sum_band(area / surface, error / surface))
                table.append(row)
    return table_of(table)


def _bins(edges: Array, generated: Range) -> list[Range]:
    return list(pairwise(np.unique(np.clip(edges, *generated)))) or [generated]


def _mean_area_m2(surface: Cylinder, cos_zenith: Range) -> float:
    edges = np.linspace(*cos_zenith, 201)
    centres = (edges[1:] + edges[:-1]) / 2
    return float(np.mean([surface.projected_area_m2(cosine) for cosine in centres]))
