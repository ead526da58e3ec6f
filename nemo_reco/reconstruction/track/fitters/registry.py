"""The methods by name. A new fitter is one module and one line here."""

from collections.abc import Callable, Iterable

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, suggest
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters import (
    gsf,
    likelihood,
    linear,
    offset_gsf,
    offset_likelihood,
    parallel_filter,
    prefit,
    scattering_gsf,
)
from nemo_reco.reconstruction.track.fitters.offset_spread import offset_spread
from nemo_reco.reconstruction.track.fitters.offsets import OffsetPrior
from nemo_reco.reconstruction.track.problem import Fits, Problem
from nemo_reco.response.model import ResponseModel

Fitter = Callable[[Problem, ResponseModel, ReconstructionSettings], Fits]


def _gsf(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """By default the track is straight: following the scattering gains nothing measurable."""
    fit = scattering_gsf.fit if settings.gsf.follow_scattering else gsf.fit
    return fit(problem, model, settings)


FITTERS: dict[str, Fitter] = {
    "prefit": prefit.fit,
    "ekf": parallel_filter.fit_ekf,
    "kfs": parallel_filter.fit_kfs,
    "gsf-paper": parallel_filter.fit_gsf_paper,
    "gsf": _gsf,
    "likelihood": likelihood.fit,
    "robust": parallel_filter.fit_robust,
    "trimmed": linear.fit_by_trimming,
    "broken-line": linear.fit_with_kinks,
}


def fit_with_offsets(
    problem: Problem,
    prior: OffsetPrior,
    method: str,
    model: ResponseModel,
    settings: ReconstructionSettings,
) -> tuple[Fits, Array]:
    """And the covariance that a perfect detector would give. `gsf` and `likelihood` fit the
    offsets; the other methods only have their errors widened."""
    if method == "likelihood":
        return offset_likelihood.fit(problem, prior, model, settings)
    if method == "gsf" and not settings.gsf.follow_scattering:
        state, covariance = offset_gsf.fit(problem, prior)
        # The errors of gsf are calibrated with its prior's information left in.
        kept = problem.prior_inflation / (problem.prior_inflation + 1)
        return Fits(state, kept * covariance), kept * prefit.fit(
            problem, model, settings
        ).covariance
    state, covariance = FITTERS[method](problem, model, settings)
    return Fits(state, covariance + offset_spread(problem, prior)), covariance


def parse_methods(methods: str | Iterable[str]) -> tuple[str, ...]:
    """Names from a list or from text with commas; ``all`` stands for every one."""
    words = methods.split(",") if isinstance(methods, str) else methods
    names = [word.strip().lower().replace("_", "-") for word in words if word.strip()]
    for name in names or [""]:
        if name not in (*FITTERS, "all"):
            raise InputError(f"unknown method '{name}'", suggest(name, [*FITTERS, "all"]))
    return tuple(FITTERS if "all" in names else dict.fromkeys(names))
