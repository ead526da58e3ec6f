"""Print the lowest version that pyproject.toml allows of each dependency, as pip's constraints.

They are exact, so that a bound which cannot be installed beside the others is an error.
"""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def lower_bounds() -> dict[str, str]:
    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra, listed in project["optional-dependencies"].items():
        if extra not in ("all", "dev"):
            requirements += listed
    bounds = {}
    for requirement in requirements:
        bound = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if not bound:
            raise SystemExit(f"{PYPROJECT}: {requirement} has no lower bound")
        bounds[bound[1]] = bound[2]
    return bounds


if __name__ == "__main__":
    for name, version in lower_bounds().items():
        print(f"{name}=={version}")
