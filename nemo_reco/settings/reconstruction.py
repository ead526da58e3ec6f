"""What can be set for a reconstruction."""

from nemo_reco._support.limits import MAX_COMPONENTS
from nemo_reco._support.options import Options, documented, option
from nemo_reco.telescope.cherenkov import NS_PER_M, SEA_WATER, Medium
from nemo_reco.telescope.sky import Location

MAX_GSF_COMPONENTS = 16
REDUCTIONS = ("heaviest", "kullback-leibler", "resampling")
_LEAN_NS_PER_M = 0.58 * NS_PER_M
"""The delay of a string's hits for each metre that its top leans, as a root mean square."""


class Search(Options):
    anchors: int = option(16, "most pulses tried as a point near the track", low=1, high=200)
    directions: int = option(14, "directions examined for each anchor", low=1, high=768)
    fits: int = option(5, "of those, the ones fitted", low=1, high=100)
    patience: int = option(1, "fruitless anchors before a vague track is kept", low=1, high=200)
    shakes: int = option(3, "tilted restarts of a vague track", low=0, high=200)
    sure_quality: float = option(70.0, "a track is sure above this quality", low=0, high=1e9)
    sure_error_deg: float = option(0.15, "and below this error", low=0, high=180)


class Gsf(Options):
    components: int = option(4, "most state components", low=1, high=MAX_GSF_COMPONENTS)
    branching_hits: int = option(32, "hits after which components are merged", low=0, high=100_000)
    follow_scattering: bool = option(False, "give a faint muon's direction where it enters")


class GsfPaper(Options):
    components: int = option(50, "most state components", low=1, high=MAX_COMPONENTS)
    reduction: str = option("heaviest", "how their number is kept down", choices=REDUCTIONS)


class Kalman(Options):
    gate_sigma: float = option(2.0, "a hit further off is skipped", low=0.5, high=1e6)
    shift_ns: float = option(20.0, "the mean delay that kfs assumes", low=-100, high=400)


class Likelihood(Options):
    starts: int = option(9, "the prefit, then tilted and shifted copies", low=1, high=9)
    start_angle_deg: float = option(25.0, "of the tilted starts", low=0, high=45)
    start_shift_m: float = option(50.0, "of the shifted starts", low=0, high=200)
    iterations: int = option(20, "most Newton steps from each start", low=1, high=1000)
    density: str = option("mixture", "of the residuals", choices=("mixture", "smooth"))


class Trimmed(Options):
    threshold: float = option(4.0, "a hit goes if that lowers χ² by more", low=1, high=1e6)


class Scattering(Options):
    lowest_energy_gev: float = option(500.0, "assumed for the faintest muons", low=1, high=1e6)


class CalibrationError(Options):
    """How well the detector is known. What is not set is taken from the events' origin."""

    string_ns: float | None = option(None, "of a string's clock", low=0, high=200)
    module_ns: float | None = option(None, "of a module's, beyond its string's", low=0, high=200)
    lean_m: float | None = option(None, "of a string's top, along x and along y", low=0, high=50)


def offset_variances(error: CalibrationError) -> tuple[float, tuple[float, float, float]]:
    """Of a module's time, and of a string's time and two leans."""
    module_ns, string_ns, lean_m = (
        size or 0.0 for size in (error.module_ns, error.string_ns, error.lean_m)
    )
    return module_ns**2, (string_ns**2, lean_m**2, lean_m**2)


def added_variance(error: CalibrationError) -> float:
    """What all offsets together add to a hit's time, in ns²."""
    of_module, (of_string, of_lean, _) = offset_variances(error)
    return of_module + of_string + _LEAN_NS_PER_M**2 * of_lean


@documented
class ReconstructionSettings(Options):
    """Settings of `reconstruct` and `calibrate`. Sections may be given as dictionaries.

    ``nemo-reco settings`` prints them all, and docs/methods.md says what each costs and buys.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.ReconstructionSettings(max_hits=200, gsf={"components": 8}).gsf.components
    8
    """

    max_hits: int = option(600, "most hits in a fit, the best first", low=5, high=100_000)
    passes: int = option(2, "most times that hits are chosen and fitted", low=1, high=10)
    prior_inflation: float = option(
        8.0, "a filter's first covariance over its last", low=1, high=1e6
    )
    energy: bool = option(True, "estimate the energy")
    loss_profile: bool = option(False, "keep the losses along the first method's tracks")
    showers: bool = option(False, "also fit every event as a shower")
    max_modules: int = option(192, "most lit modules in a fit, the nearest", low=5, high=100_000)
    resolve_bundles: bool = option(True, "fit a track from above as several parallel muons")
    self_check: bool = option(
        True,
        "measure the detector's conditions on the events, and correct for them",
    )
    medium: Medium = SEA_WATER
    search: Search = Search()
    gsf: Gsf = Gsf()
    gsf_paper: GsfPaper = GsfPaper()
    kalman: Kalman = Kalman()
    likelihood: Likelihood = Likelihood()
    trimmed: Trimmed = Trimmed()
    scattering: Scattering = Scattering()
    calibration_error: CalibrationError = CalibrationError()
    site: Location = Location()
