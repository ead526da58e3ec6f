"""Settings in TOML."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Settings
from nemo_reco.io.containers.text import read_text
from nemo_reco.io.faults import reading

# Without brackets, "x = 1,5" can only be a decimal comma; "1,500" may be 1500 as well.
_DECIMAL_COMMA = re.compile(r"^([^#=\n]+=\s*[-+]?\d+),(\d+(?:[eE][-+]?\d+)?\s*(?:#.*)?)$", re.M)
_THOUSANDS = re.compile(r"=\s*[-+]?[1-9]\d{0,2},\d{3}\s*(#|$)")
_BOOLEAN = re.compile(r"^([^#=\n]+=\s*)(true|false)\b", re.M | re.I)
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def read_settings(path: str | os.PathLike[str], cls: type[Settings]) -> Settings:
    """The defaults of `cls`, with the file's values in their place. Unknown keys are refused."""
    with reading(Path(path)):
        return cls.of(read_mapping(Path(path)))


def read_mapping(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(_as_strict_toml(text))
    except tomllib.TOMLDecodeError as error:
        raise _refusal(error, text) from None


def _as_strict_toml(text: str) -> str:
    """Mend the slips of typing that can mean only one thing."""
    text = _BOOLEAN.sub(lambda found: found[1] + found[2].lower(), text)
    text = _DECIMAL_COMMA.sub(
        lambda found: found[0] if _THOUSANDS.search(found[0]) else f"{found[1]}.{found[2]}", text
    )
    return text.translate(_STRAIGHT_QUOTES)


def _refusal(error: tomllib.TOMLDecodeError, text: str) -> InputError:
    reason, _, where = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", where)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    cure = "Write key = value, with text in quotes, and start a title or a comment with #."
    if _THOUSANDS.search(line):
        reason = "the comma may mark decimals or thousands"
        cure = "Write a decimal point, and no mark between thousands."
    return InputError(f"'{line[:80]}' is not TOML ({reason})", cure, place=f"line {number}")
