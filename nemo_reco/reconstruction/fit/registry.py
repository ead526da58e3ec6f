"""The methods by name, and the fit of a table of hypotheses by one of them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, suggest
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.evidence.light_profile import LightProfile
from nemo_reco.reconstruction.fit import gsf, likelihood, linear, parallel_filter, scattering_gsf
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.problem import apply_fits, pose_problem
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.measurements.table import Problem
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings, added_variance

Fitter = Callable[[Problem, ResponseModel, ReconstructionSettings], Fits]


def _gsf(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """By default the track is straight: following the scattering gains nothing measurable."""
    fit = scattering_gsf.fit if settings.gsf.follow_scattering else gsf.fit
    return fit(problem, model, settings)


FITTERS: dict[str, Fitter] = {
    "prefit": linear.keep_the_start,
    "ekf": parallel_filter.fit_ekf,
    "kfs": parallel_filter.fit_kfs,
    "gsf-paper": parallel_filter.fit_gsf_paper,
    "gsf": _gsf,
    "likelihood": likelihood.fit,
    "robust": parallel_filter.fit_robust,
    "trimmed": linear.fit_by_trimming,
    "broken-line": linear.fit_with_kinks,
}
FULL_METHODS = ("gsf", "likelihood")
"""These fit any hypothesis, and the strings' offsets. The others know only a line alone, and have
their errors widened by what the offsets do to them."""


class Fitted(NamedTuple):
    hypotheses: Array
    profile: LightProfile

    def take(self, rows: Array) -> "Fitted":
        return Fitted(self.hypotheses.take(rows), self.profile.take(rows))


def fit_hypotheses(
    batch: Batch,
    starts: Array,
    method: str,
    model: ResponseModel,
    settings: ReconstructionSettings,
    by_class: bool = False,
) -> Fitted:
    """Those that can be fitted, with their new Λ. A fit that moves its start far is repeated on
    newly chosen hits; if that fails, the previous one stands."""
    table = rows_where(starts, (starts["shower_gev"] == 0) | (method in FULL_METHODS))
    table["angular_error"], rows = np.nan, np.arange(len(table))
    by_class |= method == "likelihood" and settings.likelihood.density == "smooth"
    is_widened = method not in FULL_METHODS and added_variance(settings.calibration_error) > 0
    for _ in range(settings.passes):
        moving, has_moved = table.take(rows), np.zeros(len(rows), bool)
        problem = pose_problem(batch, moving, settings, by_class)
        fits = FITTERS[method](problem, model, settings)
        if is_widened:
            fits.covariance[:] += linear.offset_spread(problem, settings)
        apply_fits(moving, problem.setups, fits, has_moved)
        table.put(rows, moving)
        if not len(rows := rows[has_moved]):
            break
    table = rows_where(table, np.isfinite(table["angular_error"]))
    fitted = Fitted(table, assess_all(batch, table))
    return fitted.take(np.flatnonzero(np.isfinite(table["log_ratio"])))


def parse_methods(methods: str | Iterable[str]) -> tuple[str, ...]:
    """Names from a list or from text with commas; ``all`` stands for every one."""
    words = methods.split(",") if isinstance(methods, str) else methods
    names = [word.strip().lower().replace("_", "-") for word in words if word.strip()]
    for name in names or [""]:
        if name not in (*FITTERS, "all"):
            raise InputError(f"unknown method '{name}'", suggest(name, [*FITTERS, "all"]))
    return tuple(FITTERS if "all" in names else dict.fromkeys(names))
