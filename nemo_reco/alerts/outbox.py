"""The folder of alerts. It has each event's latest notice, and keeps those that came before."""

import gc
import json
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco.alerts.notice import Alert, Notice, iso_date
from nemo_reco.io.atomic import drafted

SUPERSEDED = "superseded"
_OF_THE_MESSAGE = ("record_number", "alert_type", "alert_datetime", "$schema", "pipeline")
"""These change while the event's fit stays the same."""
_OF_A_RETRACTION = ["$schema", "mission", "instrument", "messenger", "pipeline", "alert_tense"]
_OF_A_RETRACTION += ["id", "event_name", "trigger_time", "n_hits"]


class Outbox:
    """Each step can be repeated after a kill. A notice appears whole, and after its map."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path_of(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def names(self) -> set[str]:
        return {path.stem for path in self.folder.glob("*.json")}

    def notice(self, name: str) -> Notice:
        """Empty if there is none."""
        if not (path := self.path_of(name)).exists():
            return {}
        try:
            notice = json.loads(path.read_bytes())
            return dict(notice, record_number=int(notice["record_number"]))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                "this has an alert's name, but is no notice", "Move it.", path
            ) from None

    def stands(self, name: str) -> bool:
        return self.notice(name).get("alert_type", "retraction") != "retraction"

    def is_current(self, alert: Alert) -> bool:
        """Whether its notice already says all that a new one would."""
        there = self.notice(alert.name)
        return bool(there) and _content(there) == _content(alert.notice_and_map()[0])

    def sorted_out(self, fits: Mapping[str, Alert | None]) -> tuple[list[Alert], list[str]]:
        """The alerts among these fits, and the names to retract. Only a changed fit is retracted;
        one that misses today's threshold, or was asked for by its id, stays an alert."""
        alerts, retracted = [], []
        for name, fit in fits.items():
            if fit and (fit.is_worthwhile or fit.measured.items() <= self.notice(name).items()):
                alerts.append(fit)
            elif self.stands(name):
                retracted.append(name)
        return alerts, retracted

    def publish(self, alert: Alert, drafts: Path) -> None:
        """A first notice, or an update."""
        notice, map_file = alert.notice_and_map()
        there, map_path = self.notice(alert.name), self.folder / f"{alert.name}.fits"
        is_new = _content(there) != _content(notice)
        if is_new or not map_path.exists():
            _write(map_path, map_file, drafts)
        if is_new:
            self._follow(alert.name, there, notice, "update" if there else "initial", drafts)

    def retract(self, name: str, drafts: Path) -> None:
        if self.stands(name):
            there = self.notice(name)
            notice = {key: there[key] for key in _OF_A_RETRACTION if key in there}
            notice["additional_info"] = "A new fit of the data gives no such alert."
            (self.folder / f"{name}.fits").unlink(missing_ok=True)
            self._follow(name, there, notice, "retraction", drafts)

    def undrawn(self, alerts: Iterable[Alert]) -> list[Alert]:
        return [alert for alert in alerts if not (self.folder / f"{alert.name}.png").exists()]

    def draw(self, alerts: Iterable[Alert], drafts: Path) -> None:
        """Pictures are slow, and so should wait for all notices."""
        for alert in self.undrawn(alerts):
            picture = alert.picture()
            gc.collect(1)  # a figure refers to itself, and holds a megabyte
            _write(self.folder / f"{alert.name}.png", picture, drafts)

    def _follow(self, name: str, there: Notice, notice: Notice, kind: str, drafts: Path) -> None:
        number = there.get("record_number", 0)
        if there:
            (self.folder / SUPERSEDED).mkdir(exist_ok=True)
            kept = self.folder / SUPERSEDED / f"{name}_record{number}.json"
            _write(kept, self.path_of(name).read_bytes(), drafts)
        (self.folder / f"{name}.png").unlink(missing_ok=True)
        heading = {
            "$schema": notice.get("$schema"),
            "record_number": number + 1,
            "alert_type": kind,
        }
        notice = heading | {"alert_datetime": iso_date(time.time())} | notice
        text = json.dumps(notice, indent=1, allow_nan=False) + "\n"
        _write(self.path_of(name), text.encode(), drafts)


def _content(notice: Notice) -> Notice:
    """A map that is within the notice names the program's version, so only its presence counts."""
    content = {key: value for key, value in notice.items() if key not in _OF_THE_MESSAGE}
    return content | {"healpix_file": "healpix_file" in notice}


def _write(path: Path, content: bytes, drafts: Path) -> None:
    with drafted(path, drafts) as draft:
        draft.write_bytes(content)
