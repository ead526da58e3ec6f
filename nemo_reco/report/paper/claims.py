"""The talk's claims, each held against our numbers."""

from typing import NamedTuple

from pandas import DataFrame

from nemo_reco.report.paper.measuring import OURS, TALK

_FILTERS = [f"gsf-paper ({TALK})", f"gsf-paper ({OURS})", "gsf"]
_GOOD_FIT = 0.1
"""A density describes a histogram if it puts no more than this share of the hits elsewhere."""
_ALIKE = 1.15
"""Two medians are alike within this ratio."""
_SLACK = 2.0
"""One of the talk's factors is confirmed if ours is under so many times smaller."""


class Claim(NamedTuple):
    claim: str
    holds: bool
    finding: str
    reason: str = ""
    """Why it does not hold; dropped if it does."""

    @property
    def sentence(self) -> str:
        verdict = "It holds here" if self.holds else "It does not hold here"
        return f"{verdict}: {self.finding}. {self.reason * (not self.holds)}".strip()


def claims(tables: dict[str, DataFrame]) -> list[Claim]:
    methods = tables["methods"].set_index("method")
    return [
        _residuals(tables["residuals"]),
        _shifted_mean(methods),
        _best_shift(tables["shifts"]),
        _components(tables["components"]),
        _accuracy(methods),
        _speed(methods),
    ]


def _residuals(table: DataFrame) -> Claim:
    one, five = (
        (table["measured_per_ns"] - table[name]).clip(lower=0).sum()
        for name in ("gaussian_per_ns", "mixture_per_ns")
    )
    return Claim(
        "One Gaussian cannot describe the time residuals, and five can.",
        bool(five < _GOOD_FIT < one),
        f"one Gaussian misplaces {one:.0%} of the hits, and five misplace {five:.0%}",
        "A small sample does not fix five Gaussians.",
    )


def _shifted_mean(methods: DataFrame) -> Claim:
    row = methods.loc[f"kfs ({TALK})"]
    ours, theirs = row["angle_ratio"], row["paper_angle_ratio"]
    return Claim(
        f"A Kalman filter with a shifted mean is {theirs:.0f} times worse than a likelihood fit.",
        bool(ours > theirs / _SLACK),
        f"its median angle is {ours:.1f} times as large",
        "Our search gives it a better choice of hits.",
    )


def _best_shift(scan: DataFrame) -> Claim:
    angle_deg = scan.set_index("shift_ns")["median_angle_deg"]
    best = angle_deg.min()
    return Claim(
        "That filter is best with a shift of 20 ns.",
        bool(angle_deg[20] < _ALIKE * best),
        f"it gives {angle_deg[20]:.2f}° there, and {best:.2f}° at {angle_deg.idxmin()} ns",
        "A shift stands for the delay of scattered light. But our filters get the promptest hits "
        "first, and then skip the late ones, so the hits that they use are hardly delayed.",
    )


def _components(scan: DataFrame) -> Claim:
    angle_deg = scan.groupby("components")["median_angle_deg"].min()
    one, fifty, most = angle_deg[[1, 50, angle_deg.index.max()]]
    return Claim(
        "The Gaussian sum filter needs about 50 components in its state.",
        bool(fifty < _ALIKE * most and one > _ALIKE * fifty),
        f"with its best reduction it gives {one:.2f}° with one, {fifty:.2f}° with 50, "
        f"and {most:.2f}° with {angle_deg.index.max()}",
        "From an infinite covariance, the first hits leave more tracks possible than 50 components "
        "can hold, so the right one is sometimes dropped.",
    )


def _accuracy(methods: DataFrame) -> Claim:
    talk, started, ours = methods["angle_ratio"][_FILTERS]
    return Claim(
        "The Gaussian sum filter is as accurate as a likelihood fit.",
        bool(talk < _ALIKE),
        f"the talk's filter has {talk:.1f} times the likelihood's median angle, or {started:.1f} "
        f"times from our start, and our own gsf has {ours:.2f} times",
        "The talk gives all hits one mixture. Our likelihood fit gives each hit its own, by its "
        "charge and its distance, and a filter keeps up only if it does so too, as gsf does.",
    )


def _speed(methods: DataFrame) -> Claim:
    talk, _, ours = methods["fit_ms"]["likelihood"] / methods["fit_ms"][_FILTERS]
    return Claim(
        "The Gaussian sum filter is about 4 times as fast as a likelihood fit.",
        bool(talk > 4 / _SLACK),
        f"the talk's filter is {talk:.1f} times as fast, and our own gsf {ours:.1f} times",
        "Our likelihood fit has analytic derivatives and starts close to its peak, so it needs "
        "only a few steps, while the filter updates 50 components with five Gaussians at each hit.",
    )
