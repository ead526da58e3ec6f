"""A rotation as the user gives it: a number of degrees, or what ``nemo-reco pointing`` wrote."""

from contextlib import suppress
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.json_document import document

_CURE = "Give a number of degrees, or the directory that nemo-reco pointing wrote."


def read_rotation(given: str | None) -> tuple[float | None, float | None]:
    """The rotation, and the pointing error if it is known; in degrees."""
    if given is None:
        return None, None
    with suppress(ValueError):
        return float(given.replace("−", "-")), None
    path = Path(given, "summary.json") if Path(given).is_dir() else Path(given)
    if not path.exists():
        raise InputError(f"'{given}' is not a rotation", _CURE)
    with document(path, "nemo-reco-pointing", 1, "a result of nemo-reco pointing", _CURE) as found:
        if found["rotation_deg"] is None:
            raise InputError(
                "the shadow was not significant, and gave no rotation", "Give more data."
            )
        return found["rotation_deg"], found["pointing_error_deg"]
