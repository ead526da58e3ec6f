"""Which of some compared designs is the better, or how many more events would tell.

Their simulations count as independent, and each is set against the first.
"""

import numpy as np
from pandas import DataFrame, Series

from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.rows import Row, stacked
from nemo_reco.report.tables.sensitivity import FLUXES

_DISTINCT_SIGMAS = 2.0
_AIMED_SIGMAS = 3.0
"""A difference that is expected at this many is found at two in five tries out of six."""
_LEAST_DIFFERENCE = 0.05
"""No events are asked for to find a smaller one, which the simulator's own errors outweigh."""
_WHOLE_SKY = "whole sky"
_UNDECIDED = "they cannot be told apart"
_UNLIKE = "the sensitivities are to different neutrinos or backgrounds, and cannot be compared"


def design_ratios(tables: dict[str, DataFrame], samples: dict[str, Sample]) -> dict[str, DataFrame]:
    """Of the sensitivities; or else of the median angles, if the same muons were thrown."""
    counts = {name: len(sample.uncut or sample) for name, sample in samples.items()}
    rated = list(tables["sky_sensitivity"]["method"]) if "sky_sensitivity" in tables else []
    if len(rated) > 1 and rated[0] == next(iter(samples)):
        skies = [tables["sky_sensitivity"].assign(sky=_WHOLE_SKY, sin_declination=np.nan)]
        if (bands := tables.get("sensitivity")) is not None:
            names = bands.apply("sin δ {0.low:.1f} to {0.high:.1f}".format, axis=1)
            skies.append(bands.assign(sky=names, sin_declination=(bands.low + bands.high) / 2))
        has_muons = {name: sample.background is not None for name, sample in samples.items()}
        table = stacked(skies).assign(has_muons=lambda rows: rows["method"].map(has_muons))
        return {"sensitivity_ratio": _sensitivity_ratios(_pairs(table), counts)}
    first, *others = map(_thrown, samples.values())
    if first.get("kind") == "muons" and all(thrown == first for thrown in others):
        pairs = _pairs(tables["methods"].assign(sky=_WHOLE_SKY))
        table = _ratio(pairs, "median_angle_deg", "angle_ratio")
        return {"resolution_ratio": _judged(pairs, table, "angle_ratio", "accurate", counts)}
    return {}


def verdict_sentences(tables: dict[str, list[Row]]) -> list[str]:
    """One for each design after the first."""
    limits = [row for row in tables.get("sensitivity_ratio", []) if row["sky"] == _WHOLE_SKY]
    return [_sentence(row, "limit_ratio", "Over the whole sky the limit") for row in limits] + [
        _sentence(row, "angle_ratio", "For the muons of these samples the median angle")
        for row in tables.get("resolution_ratio", [])
    ]


def _sentence(row: Row, name: str, measure: str) -> str:
    one, first, verdict = row["method"], row["minus"], row["verdict"]
    if verdict == _UNLIKE:
        return f"Of {one} and {first}, {_UNLIKE}."
    if np.isnan(row["events_factor"]) and verdict == _UNDECIDED:
        return f"{one} and {first} have too few events to be compared."
    ratio = (
        f"{measure} of {one} is {row[name]:.2f} ± {row[f'{name}_error']:.2f} times that of {first}."
    )
    if verdict != _UNDECIDED:
        return f"{verdict}. {ratio}"
    text = f"{one} and {first} cannot be told apart. {ratio}"
    if row["events_factor"] <= 1:
        return f"{text} They are so alike that more events would not matter."
    aim = "decide it, if the ratio is as measured"
    if abs(np.log(row[name])) < _LEAST_DIFFERENCE:
        aim = f"show a difference of {_LEAST_DIFFERENCE:.0%}, if there is one"
    more = f"{row['n_more_events']:,.0f} more events of {one}"
    more += f" and {row['n_more_events_first']:,.0f} of {first}"
    return f"{text} About {more} would {aim}."


def _thrown(sample: Sample) -> Row:
    """But for the depth, which is the detector's."""
    simulation = sample.simulation
    return simulation.settings.source.model_dump(exclude={"depth_m"}) if simulation else {}


def _pairs(table: DataFrame) -> DataFrame:
    first, *others = (design for _, design in table.groupby("method", sort=False))
    return stacked(other.merge(first, on="sky", suffixes=("", "_first")) for other in others)


def _ratio(pairs: DataFrame, column: str, name: str) -> DataFrame:
    errors = (pairs[f"{column}_error{end}"] / pairs[column + end] for end in ("", "_first"))
    ratio = pairs[column] / pairs[f"{column}_first"]
    return DataFrame({name: ratio, f"{name}_error": ratio * np.hypot(*errors)})


def _sensitivity_ratios(pairs: DataFrame, counts: dict[str, int]) -> DataFrame:
    are_alike = pairs["simulated"] == pairs["simulated_first"]
    are_alike &= pairs["has_muons"] == pairs["has_muons_first"]
    table = _ratio(pairs, FLUXES[0], "limit_ratio").join(
        _ratio(pairs, FLUXES[1], "discovery_ratio")
    )
    table = _judged(pairs, table.where(are_alike, axis=0), "limit_ratio", "sensitive", counts)
    verdict = table["verdict"].where(are_alike, _UNLIKE)
    return table.assign(verdict=verdict, sky=pairs["sky"], sin_declination=pairs["sin_declination"])


def _judged(
    pairs: DataFrame, ratios: DataFrame, name: str, virtue: str, counts: dict[str, int]
) -> DataFrame:
    """The error of a ratio falls with the root of the number of events."""
    table = DataFrame({"method": pairs["method"], "minus": pairs["method_first"]}).join(ratios)
    difference, error = abs(np.log(table[name])), table[f"{name}_error"] / table[name]
    differ = difference > _DISTINCT_SIGMAS * error
    winner = table["method"].where(table[name] < 1, table["minus"]) + f" is more {virtue}"
    factor = (_AIMED_SIGMAS * error / difference.clip(lower=_LEAST_DIFFERENCE)) ** 2
    factor = factor.where(~differ)

    def more(names: Series) -> Series:
        return np.ceil((factor - 1).clip(lower=0) * names.map(counts) / 100) * 100

    return table.assign(
        verdict=winner.where(differ, _UNDECIDED),
        events_factor=factor,
        n_more_events=more(table["method"]),
        n_more_events_first=more(table["minus"]),
    )
