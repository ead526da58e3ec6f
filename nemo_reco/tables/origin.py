"""Where some events come from: the typed form of ``Events.metadata``."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError, model_validator

from nemo_reco._support.stored import InFull, Listed, Stored
from nemo_reco.settings.reconstruction import CalibrationError
from nemo_reco.settings.simulation import PDG_TYPES, Miscalibration, SimulationSettings
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, MUONS, NEUTRINOS, Generation


class Surface(Stored):
    """An upright cylinder."""

    centre: Listed[float]
    radius_m: float
    height_m: float


class Simulation(Stored):
    """What our simulator says of its events."""

    seed: int | None = None
    """None for files with different seeds that are read as one."""
    settings: InFull[SimulationSettings] = SimulationSettings()
    generation_surface: Surface | None = None
    trial_ns: float | None = None
    """Of noise, which has no surface."""

    @property
    def miscalibration(self) -> Miscalibration:
        return self.settings.miscalibration

    def generation(self) -> Generation | None:
        """None for bundles and noise, which have no weights."""
        source, surface = self.settings.source.resolved(), self.generation_surface
        if surface is None or source.kind not in (MUONS, NEUTRINOS, ATMOSPHERIC_MUONS):
            return None
        thrown = Generation(
            primary=source.kind,
            energy_gev=source.energy_range_gev,
            cos_zenith=source.cos_zenith_range,
        )
        if source.is_aimed:
            place = f"RA {source.ra_deg}°, Dec {source.dec_deg}°"
            body = source.around and f"around the {source.around.title()}"
            thrown = thrown.changed(aimed_at=body or place)
        if source.kind != NEUTRINOS:
            return thrown
        return thrown.changed(
            pdg_types=(-PDG_TYPES[source.flavour], PDG_TYPES[source.flavour]),
            currents=(source.current,),
            surface_m=(*surface.centre, surface.radius_m, surface.height_m),
            is_contained=source.contained,
        )


class Generated(Stored):
    """A whole job of another program."""

    n_events: int
    trials: float
    """Or seconds."""


class Origin(Stored):
    simulation: Simulation | None = None
    is_simulated: bool = False
    """Whether another program made the events. Without either, they count as recorded."""
    notes: list[str] = []
    """What was assumed or left out when they were read."""
    alignments: list[str] = []
    """The digests of those that have corrected the hits."""
    calibration_error: CalibrationError | None = None
    """What the last of them leaves."""

    generation: Generation | None = None
    generated: Generated | None = None
    merged: list["Origin"] = []
    """The productions that the file joins."""
    jobs: list["Origin"] = []
    """If the events are those of several generated files; each then has its `file`."""
    file: str = ""
    selections: list[list[str]] = []
    """For each cut that was applied, digests of the events before it and of those that it kept."""
    spare_trials: float = 0.0
    whole_size: int = 0
    """The number of events that share the spare trials; see `trials`."""

    @model_validator(mode="wrap")
    @classmethod
    def _beside_users_keys(cls, stored: Any, validated: Callable[[Any], Self]) -> Self:
        """The metadata is the user's too. One of our names with another content is theirs."""
        try:
            return validated(stored)
        except ValidationError as error:
            theirs = {str(problem["loc"][0]) for problem in error.errors() if problem["loc"]}
            if not theirs:
                raise
        origin = validated({key: value for key, value in stored.items() if key not in theirs})
        origin.__pydantic_extra__ = (origin.model_extra or {}) | {
            key: stored[key] for key in theirs
        }
        return origin

    def model_post_init(self, _: object) -> None:
        """Our own generation follows from the settings. Earlier releases stored only some of it."""
        if self.simulation and (generation := self.simulation.generation()):
            self.__dict__["generation"] = generation
            self.model_fields_set.add("generation")

    def without_folders(self) -> Self:
        """Earlier releases named the jobs' files by their paths."""
        return self.changed(jobs=[job.changed(file=Path(job.file).name) for job in self.jobs])

    @property
    def each_job(self) -> list["Origin"]:
        return self.jobs or [self]

    @property
    def is_recorded(self) -> bool:
        return self.simulation is None and not self.is_simulated
