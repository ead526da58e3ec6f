"""From all the evidence that there is to the conditions."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.conditions import faults, light, potassium, size, timing
from nemo_reco.conditions.changes import Spell, faulty_runs
from nemo_reco.conditions.clocks import Slip, pulled_slips, slips_of
from nemo_reco.conditions.geometry import Geometry, fit_geometry
from nemo_reco.conditions.links import FEW_STRINGS, pulls_on_clocks, tempered, unfollowed_bend_m
from nemo_reco.conditions.plausibility import wrong_charges
from nemo_reco.conditions.sample import Evidence
from nemo_reco.conditions.state import Conditions
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.tables.health import DEAF
from nemo_reco.telescope.geometry import Detector, module_of

_DEAF_LOG_ODDS = 15.0
_RESIZED_M = 0.7  # if the size moves the modules by more (rms), the strings wait for the next round


class Estimator(NamedTuple):
    detector: Detector
    moments: range
    time: Array
    """Of the knots: their dates if those are known, and else their moments."""
    at_home: light.AtHome
    simulation: SimulationSettings | None
    """It states the noise, in place of the module."""
    always_align: bool

    def from_counts(self, evidence: Evidence, stated: Conditions, is_enabled: Array) -> Conditions:
        detector, string, end = self.detector, stated.layout.string, self.moments.stop
        module, pmts = stated.layout.rows_of(detector), np.zeros(0, bool)
        silent = faults.silent_spells(
            evidence["events"], evidence["blocks"], string, is_enabled, end
        )
        if "pmts" in evidence:
            pmts = faults.silent_pmts(
                evidence["pmts"]["hits"].sum(axis=0), detector.enabled, module, silent
            )
        spells = [
            spell._replace(start=self.moments.start)
            if spell.start == evidence["events"]["moment"][0]
            else spell
            for spell in silent + faults.noisy_spells(evidence["blocks"], end)
        ]
        spells += wrong_charges(evidence["charges"], self.moments)
        return stated._replace(spells=spells, silent_pmts=tuple(np.flatnonzero(pmts).tolist()))

    def from_tracks(self, evidence: Evidence, now: Conditions) -> Conditions:
        """The geometry and the light."""
        # A wrong timing passes for a wrong size, which in turn passes for offsets of the strings.
        if now.timing or any(now.oversize) or not timing.is_misfit(evidence):
            before, now = now, now._replace(oversize=size.oversize(evidence["size"]))
            if np.linalg.norm((now.resized_m - before.resized_m).std(axis=0)) > _RESIZED_M:
                return now._replace(geometry=Geometry.as_stated(now.layout, now.knots))
        layout, links = now.layout, tempered(evidence["links"])
        slips = self._string_slips(evidence["string_delays"], links, now)
        geometry = fit_geometry(
            links,
            evidence["modules"],
            slips,
            layout,
            now.knots,
            self.time,
            self.always_align,
        )
        relative, is_oriented = now.module_efficiency, bool(self.detector.direction.any())
        if is_oriented:
            relative = light.module_efficiencies(evidence["module_light"], len(layout.string))
        module, scale = module_of(self.detector), np.mean(relative**2) * self.at_home.efficiency**2
        singles_hz = self.at_home.efficiency * module.singles_rate_hz
        if self.simulation:
            scale *= self.simulation.coincidence_scale
            singles_hz = self.simulation.noise_rate_hz or singles_hz
        found = potassium.efficiencies(evidence["noise"], now.knots, module, singles_hz, scale)
        return now._replace(
            geometry=geometry,
            unfollowed_bend_m=unfollowed_bend_m(
                evidence["links"],
                geometry.bend_m[np.searchsorted(now.knots, links["moment"], "right") - 1],
            ),
            absorption=light.absorption_scale(
                evidence["light"], now.knots, self.at_home, is_oriented
            ),
            module_efficiency=relative,
            efficiency=found.common,
            upward_efficiency=found.upward,
            # Of a module that is guessed from bare positions, only its noise tells how large it is.
            has_scale=found.has_noise or is_oriented,
        )

    def with_single_faults(self, evidence: Evidence, now: Conditions) -> Conditions:
        """Modules that have slipped, and deaf strings. Both show once the strings are right."""
        found = slips_of(evidence["module_delays"], self.moments)
        deaf = [spell for spell in self._deaf_spells(evidence, now) if spell not in now.spells]
        return now._replace(
            module_slips=[slip for _, slips in found for slip in slips], spells=now.spells + deaf
        )

    def _string_slips(self, delays: Columns, links: Columns, now: Conditions) -> list[Slip]:
        """Delays that show a slip show all of it. Or else the clearer pull counts."""
        pulled = [
            found
            for pull in pulls_on_clocks(links)
            for found in pulled_slips(links, *pull, self.moments)
        ]
        both = [*sorted(pulled), *slips_of(delays, self.moments)]
        found = sorted(
            {slips[0].unit: (gain, slips) for gain, slips in both}.values(), reverse=True
        )
        # Few strings all follow one whose clock is off, so only the clearest new slip is taken.
        if now.layout.string.max() + 1 < FEW_STRINGS:
            known = {slip.unit for slip in now.geometry.slips}
            new = [(gain, slips) for gain, slips in found if slips[0].unit not in known]
            found = [of_string for of_string in found if of_string not in new[1:]]
        return sorted(slip for _, slips in found for slip in slips)

    def _deaf_spells(self, evidence: Evidence, now: Conditions) -> list[Spell]:
        """Strings that have noise and yet miss the muons, as when a clock is so far off that their
        light falls outside the events."""
        table, spells = evidence["deafness"], []
        for string in np.unique(table["string"][table["log_odds"] > 0]):
            rows = take(table, table["string"] == string)
            modules = tuple(np.flatnonzero(now.layout.string == string).tolist())
            spells += [
                Spell.over(DEAF, rows["moment"], start, stop, self.moments)._replace(
                    modules=modules
                )
                for _, start, stop in faulty_runs(rows["log_odds"][:, None], _DEAF_LOG_ODDS)
            ]
        return spells
