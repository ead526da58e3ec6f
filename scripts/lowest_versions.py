"""Print the lowest version that pyproject.toml allows of each dependency, as pip's constraints.

They are exact, so that a bound which cannot be installed beside the others is an error.
"""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def main() -> None:
    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra, listed in project["optional-dependencies"].items():
        if extra not in ("all", "dev"):
            requirements += listed
    for requirement in requirements:
        bound = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if not bound:
            raise SystemExit(f"{PYPROJECT}: {requirement} has no lower bound")
        print(f"{bound[1]}=={bound[2]}")


if __name__ == "__main__":
    main()
