"""The methods by name. A new fitter is one module and one line here."""

from collections.abc import Callable, Iterable

from nemo_reco._support.errors import InputError, suggest
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters import (
    gsf,
    likelihood,
    linear,
    parallel_filter,
    prefit,
    scattering_gsf,
)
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


def parse_methods(methods: str | Iterable[str]) -> tuple[str, ...]:
    """Names from a list or from text with commas; ``all`` stands for every one."""
    words = methods.split(",") if isinstance(methods, str) else methods
    names = [word.strip().lower().replace("_", "-") for word in words if word.strip()]
    for name in names or [""]:
        if name not in (*FITTERS, "all"):
            raise InputError(f"unknown method '{name}'", suggest(name, [*FITTERS, "all"]))
    return tuple(FITTERS if "all" in names else dict.fromkeys(names))
