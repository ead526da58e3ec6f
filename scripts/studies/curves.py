"""What the studies share: their options, and a curve of resolutions to print and draw."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nemo_reco

# As in the report. The curves of one method differ in their markers and dashes.
_COLOURS = {"gsf": "#0072B2", "likelihood": "#D55E00", "gsf-paper": "#009E73", "kfs": "#CC79A7"}
_LINES = ["o-", "s--", "D:"]

VAGUE_START = {"prior_inflation": 1000, "energy": False}
"""The search's start is so good that, with the default, a filter gains by ignoring its hits."""


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="few events: only a check that it runs"
    )
    parser.add_argument("-j", "--jobs", type=int, help="cores to use; by default all")
    parser.add_argument("-o", "--output", type=Path, help="draw the curves to this PNG or PDF")
    return parser.parse_args()


class Curves:
    """The median angular error against one setting, printed point by point."""

    def __init__(self, setting: str, is_logarithmic: bool = False) -> None:
        self.setting, self.is_logarithmic = setting, is_logarithmic
        self.points: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
        self.colours: dict[str, str | None] = {}
        print(f"{'':18}{setting:>24}  Median angle (°)")

    def add(self, curve: str, value: float, results: "nemo_reco.Results", method: str) -> None:
        median, error = np.degrees(nemo_reco.angular_resolution(results, method))
        self.colours[curve] = _COLOURS.get(method)
        self.points[curve].append((value, median, error))
        print(f"{curve:18}{value:24g}  {median:.4f} ± {error:.4f}", flush=True)

    def draw(self, path: Path | None) -> None:
        if path is None:
            return
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        for index, (curve, points) in enumerate(self.points.items()):
            (values, medians, errors), line = np.transpose(points), _LINES[index % len(_LINES)]
            axes.errorbar(values, medians, errors, fmt=line, color=self.colours[curve], label=curve)
        axes.set(xlabel=self.setting, ylabel="Median angle to the truth (°)", ylim=(0, None))
        axes.set_xscale("log" if self.is_logarithmic else "linear")
        axes.legend(frameon=False)
        figure.savefig(path, dpi=130)
