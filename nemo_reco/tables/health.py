"""What a run found out about its detector: the typed form of ``metadata["health"]``."""

from typing import Any

from pydantic import model_validator

from nemo_reco._support.stored import OrEmpty, Stored

SILENT = "silent"
NOISY = "noisy"
DEAF = "deaf"
"""It has noise, and none of the muons' light."""
MISTIMED = "mistimed"
MISFIT = "misfit"
"""Of a model, in an earlier release."""
UNFIT = UNFIT_TIMES, UNFIT_SIZE, UNFIT_CHARGES = "unfit times", "unfit size", "unfit charges"
"""Three ways in which hits do not fit their detector at all."""
_NOT_EXAMINED = {
    "n_events": 0,
    "string_id": [],
    "offset_ns": [],
    "offset_error_ns": [],
    "model": {"n_tracks": 0},
    "resolution": {},
}


class Instant(Stored):
    """An event."""

    file: str = ""
    """Without its folder."""
    row: int
    utc_s: float | None = None
    """None unless the events have dates, and in order."""


class Fault(Stored):
    kind: str
    strings: list[int] = []
    modules: list[int] = []
    late_ns: float | None = None
    first: Instant | None = None
    last: Instant | None = None
    """Earlier releases knew neither."""
    was_at_start: bool = True
    is_at_end: bool = True
    """Of the events that were examined together."""


class ModelFigures(Stored):
    """How the hits differ from what the response model that was given expects."""

    n_tracks: int
    absorption_scale: list[float] = [1.0]
    efficiency: list[float] = [1.0]
    upward_efficiency: list[float] = [1.0]
    """The corrections. Each has one value, or else its lowest and its highest."""
    module_efficiency_scatter: float = 0.0
    low_noise: float = 1.0
    """Over the stated rate, if it is low and nothing tells whether efficiency is lost."""
    has_energy_scale: bool = True
    timing_misfits: bool = False
    is_timing_refitted: bool = False
    error_factor: float = 1.0
    """By which the angular errors were multiplied."""


class ResolutionFigures(Stored):
    """From two halves of the detector, each of which fits the track."""

    halves: str
    """Whether the ``strings`` or the ``floors`` are shared out."""
    n_pairs: int
    error_factor: float
    """How much more the halves differ than the model's errors foretell."""
    error_factor_error: float
    resolution_deg: float


class StringDisagreement(Stored):
    """The standard deviations among the strings, before any correction."""

    string_ns: float
    lean_m: float
    is_more_than_stated: bool


class Examined(Stored):
    """What a run learnt from some events that it calibrated together."""

    n_events: int
    first: Instant | None = None
    n_silent_pmts: int = 0
    faults: list[Fault] = []
    string_id: list[int]
    offset_ns: list[float]
    offset_error_ns: list[float]
    """These three are of the last event, and of the strings that were measured."""
    strings: StringDisagreement | None = None
    are_strings_corrected: bool = False
    corrected_modules_ns: float = 0.0
    """The scatter of the modules' clocks, if they were corrected."""
    bend_m: list[float] = [0.0]
    """Of the strings' tops by the current, as the corrections of `ModelFigures`."""
    unfollowed_bend_m: float = 0.0
    """How they scatter about that, from track to track."""
    oversize: list[float] = [0.0, 0.0]
    """The shares by which the detector was found wider and taller than stated."""
    model: ModelFigures
    resolution: OrEmpty[ResolutionFigures]
    untested: list[str] = []
    """What there was too little evidence on."""


class Health(Stored):
    """docs/results.md has the meanings."""

    silent_strings: list[int]
    silent_modules: list[int]
    noisy_modules: list[int]
    n_silent_pmts: int
    mistimed_strings: list[int]
    mistimed_modules: list[int] = []
    hits_fit: bool = True
    model_fits: bool | None
    resolution_deg: float | None
    event_rate_hz: float | None
    livetime_s: float | None
    model: OrEmpty[ModelFigures]
    resolution: OrEmpty[ResolutionFigures]
    examinations: list[Examined]

    @model_validator(mode="before")
    @classmethod
    def _with_faults(cls, stored: Any) -> Any:
        """Earlier releases said what they had found only outside their examinations."""
        if (
            not isinstance(stored, dict)
            or "hits_fit" in stored
            or not stored.keys() >= {"examinations", "model_fits"}
        ):
            return stored
        lists = [
            (SILENT, "strings", "silent_strings"),
            (SILENT, "modules", "silent_modules"),
            (NOISY, "modules", "noisy_modules"),
        ]
        faults = [{"kind": kind, part: stored[key]} for kind, part, key in lists if stored.get(key)]
        late_ns = dict.fromkeys(stored.get("mistimed_strings", []))
        for part in stored["examinations"]:
            late_ns |= zip(part["mistimed_strings"], part["mistimed_ns"], strict=True)
        faults += [{"kind": MISTIMED, "strings": [k], "late_ns": ns} for k, ns in late_ns.items()]
        if not (faults or stored.get("n_silent_pmts") or stored["examinations"]):
            return stored
        found = {
            "faults": faults + [{"kind": MISFIT}] * (stored["model_fits"] is False),
            "n_silent_pmts": stored.get("n_silent_pmts", 0),
            "untested": ["the water", "the timing"] * (stored["model_fits"] is None),
        }
        first, *others = stored["examinations"] or [_NOT_EXAMINED]
        return stored | {"hits_fit": True, "examinations": [first | found, *others]}
