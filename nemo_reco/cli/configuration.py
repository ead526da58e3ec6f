"""Settings from ``--config`` and ``--set``, and the command that prints their defaults."""

import json
import tomllib
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nemo_reco._support.errors import InputError

if TYPE_CHECKING:
    from nemo_reco._support.options import Options, Settings

_OF_THE_TELESCOPE = ("medium", "water", "trigger")


class Configurable(StrEnum):
    run = "run"
    simulate = "simulate"


def settings(
    command: Annotated[Configurable, typer.Argument(help="Whose settings.")] = Configurable.run,
) -> None:
    """Print every setting with its default, as a file for --config."""
    import nemo_reco

    is_run = command == Configurable.run
    defaults = nemo_reco.ReconstructionSettings() if is_run else nemo_reco.SimulationSettings()
    print(*_as_toml(defaults), sep="\n")


def chosen_settings(
    cls: "type[Settings]", config: Path | None, assignments: list[str] | None
) -> "Settings":
    from nemo_reco.io.settings_file import read_settings

    changes: dict[str, Any] = {}
    for assignment in assignments or []:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} gives no value", "Write --set section.key=value.")
        changes[key] = _value(text)
    return (read_settings(config, cls) if config else cls()).updated(changes)


def _value(text: str) -> Any:
    """As in TOML, but a word needs no quotes."""
    try:
        return tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _as_toml(options: "Options", prefix: str = "") -> Iterator[str]:
    """Sections come last in every settings class, as TOML needs."""
    from nemo_reco._support.options import Options, allowed

    for name, field in type(options).model_fields.items():
        value = getattr(options, name)
        if name in _OF_THE_TELESCOPE:
            heading = f"[{name}]  # the telescope's, if its file states it; otherwise these"
            yield from ["", heading, *_as_toml(value, "# ")]
        elif isinstance(value, Options):
            yield from ["", f"[{name}]", *_as_toml(value)]
        else:
            line = f"# {name} =" if value is None else f"{name} = {json.dumps(value)}"
            choices = ", ".join(filter(None, allowed(field).choices or ()))
            yield f"{prefix + line:32} # {field.description}" + (choices and f": {choices}")
