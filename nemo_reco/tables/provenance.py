"""How some results were made: the typed form of ``Results.metadata``."""

import math
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator

from nemo_reco._support.errors import InputError
from nemo_reco._support.stored import InFull, OrEmpty, Stored
from nemo_reco.settings.reconstruction import CalibrationError, ReconstructionSettings
from nemo_reco.tables.health import Examined, Health, StringDisagreement
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.likeness import Outline
from nemo_reco.telescope.site import Site

IN_MEMORY = "<memory>"
"""The path of events that came from no file."""


class AssumedErrors(Stored):
    """The calibration errors that the fits allowed for."""

    string_ns: float
    module_ns: float
    lean_m: float
    origin: str
    """Where they were taken from, in words."""


class Place(Stored):
    """A `Site`, with the run's rotation in its bearing."""

    latitude_deg: float
    longitude_deg: float
    grid_bearing_deg: float


class InputRecord(Stored):
    """One file of hits."""

    path: str = ""
    n_events: int = 0
    """In the file, whichever were fitted."""
    detector: Outline | None = None
    metadata: Origin = Origin()
    site: Place | None = None
    calibration_error: AssumedErrors | None = None
    format: str | None = None
    digest: str | None = None
    geometry: str | None = None
    table: str | None = None
    alignment: str | None = None
    """In a result file, paths count from its folder."""


class ModelRecord(Stored):
    """Enough to tell which response model it was. It also has that model's own provenance."""

    sensor: str
    sha256: str
    overall: dict[str, list[float]]
    """The one mixture of all hits, which the report draws."""
    adapted_from: str | None = None
    guessed: str | None = None
    """``module`` or ``medium``, if the model was not made for that of the detector."""
    held_out: dict[str, Any] = {}
    """The report of its calibration."""


class SkippedInput(Stored):
    path: str
    cause: str


class Provenance(Stored):
    version: str = ""
    command: str = ""
    methods: list[str] = []
    settings: InFull[ReconstructionSettings] = ReconstructionSettings()
    inputs: Annotated[list[InputRecord], BeforeValidator(lambda stored: stored or [{}])] = [
        InputRecord()
    ]
    """Results that say nothing of theirs have one, with the defaults."""
    response_model: list[ModelRecord] = []
    measured_errors: OrEmpty[CalibrationError] = None
    """The strings' scatter, if they were corrected."""
    string_disagreement: OrEmpty[StringDisagreement] = None
    health: Health | None = None
    skipped_inputs: list[SkippedInput] = []
    run_stamps: dict[str, str] = {}
    """Digests of all that decides the results, by which ``--resume`` knows the run."""
    allows_repeats: bool = False
    """Whether the user has insisted on counting events twice."""
    whole_size: int | None = None
    """After a cut, the number of events that it left."""

    @property
    def program(self) -> str:
        """The command without its arguments, which earlier releases stored too."""
        return " ".join([word for word in self.command.split() if word[0] != "-"][:2])

    @property
    def origins(self) -> list[Origin]:
        return [record.metadata for record in self.inputs]

    @property
    def primary(self) -> str | None:
        """That of weighted events."""
        generation = self.origins[0].each_job[0].generation
        return generation.primary if generation else None

    @property
    def examinations(self) -> list[Examined]:
        return self.health.examinations if self.health else []

    @property
    def stated_settings(self) -> ReconstructionSettings:
        """Those by which runs count as alike. Earlier releases stored measured ones among them."""
        measured = self.measured_errors.model_fields_set if self.measured_errors else ()
        return self.settings.updated({"calibration_error": dict.fromkeys(measured)})

    def site_of(
        self,
        record: InputRecord,
        site: str | tuple[float, float] | None,
        rotation_deg: float | None,
    ) -> Site | None:
        """Of one of the inputs. Each of the last two replaces that of the run, if it is given."""
        of_run, of_file = self.settings.site, None
        if place := record.site:
            bearing_deg = place.grid_bearing_deg + of_run.rotation_deg
            of_file = Site(place.latitude_deg, place.longitude_deg, bearing_deg, math.nan)
        return of_run.changed(site, rotation_deg).site(of_file)


def known_site(site: Site | None, file: str) -> Site:
    if site is None:
        cure = "Give --site with its name, or with LATITUDE,LONGITUDE in degrees."
        raise InputError("the detector's site is not known", cure, file)
    return site


def check_expected(inputs: Iterable[InputRecord], file: str | None = None) -> None:
    """`inputs` are those of the data, and of the simulation that was given as ``--expected``."""
    if first_unlike(inputs):
        cause = "the expected events were simulated in another detector"
        raise InputError(cause, "Simulate them with this one's --geometry.", file)


def first_unlike(inputs: Iterable[InputRecord]) -> tuple[str, str] | None:
    """The paths of two inputs that are of different detectors."""
    known = [(record.detector, record.path) for record in inputs if record.detector]
    known = [(outline, path) for outline, path in known if outline.n_pmts]
    known.sort(key=lambda pair: -pair[0].known_share)
    for outline, path in known[1:]:
        if not known[0][0].is_like(outline):
            return known[0][1], path
    return None
