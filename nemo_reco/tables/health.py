"""What the checks of a run found: the typed form of ``metadata["health"]``."""

from nemo_reco._support.stored import Listed, OrEmpty, Stored
from nemo_reco.settings.reconstruction import CalibrationError


class ModelFigures(Stored):
    """How the hits differ from what the response model expects."""

    n_tracks: int
    extra_fading: float
    """How much faster the light fades with distance, as a share of the model's rate."""
    extra_fading_error: float
    extra_jitter_ns: float
    faint_charge: float
    """The lower quartile of the hits' charges."""
    allowed_jitter_ns: float
    """So much of the extra jitter is explained by the calibration errors."""


class ResolutionFigures(Stored):
    """From two halves of the detector, each of which fits the track."""

    halves: str
    """Whether the ``strings`` or the ``floors`` are shared out."""
    n_pairs: int
    error_factor: float
    """How much more the halves differ than the stated errors foretell."""
    error_factor_error: float
    resolution_deg: float


class Examined(Stored):
    """What a run learnt from its first events."""

    n_events: int
    mistimed_strings: list[int]
    mistimed_ns: list[float]
    """How late each of them is."""
    string_id: list[int]
    offset_ns: list[float]
    offset_error_ns: list[float]
    """These three are of the strings that enough tracks have met."""
    disagreement: dict[str, Listed[float]]
    """The variance among the strings and its error, for ``string_ns`` and ``lean_m``."""
    measured_errors: OrEmpty[CalibrationError]
    """Only those that are larger than was assumed."""
    model: ModelFigures
    resolution: OrEmpty[ResolutionFigures]


class StringDisagreement(Stored):
    """The standard deviations among the strings."""

    string_ns: float
    lean_m: float
    is_more_than_stated: bool


class Health(Stored):
    """docs/results.md has the meanings."""

    silent_strings: list[int]
    silent_modules: list[int]
    noisy_modules: list[int]
    n_silent_pmts: int
    mistimed_strings: list[int]
    model_fits: bool | None
    resolution_deg: float | None
    event_rate_hz: float | None
    livetime_s: float | None
    model: OrEmpty[ModelFigures]
    resolution: OrEmpty[ResolutionFigures]
    examinations: list[Examined]
