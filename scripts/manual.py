"""Run the examples of the manual's pages as a reader would, and renew what the pages show of them.

    python scripts/manual.py                     # all pages, in about ten minutes on two cores
    python scripts/manual.py tutorials/sea.md    # some

A block of `text` right after an example is its output; of a shell example, that of its last
command. A block of TOML that starts with `# name.toml` is saved under that name.
"""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from known_files import ARCA_115, locate
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"
PICTURES = {
    # For each page: its pictures in docs/images/, and the files that its examples write.
    "tutorials/resolution.md": {
        "first_event": "event.png",
        "first_resolution": "report/overview.png",
        "first_errors": "errors.png",
    },
    "tutorials/sea.md": {"sea_conditions": "shift/conditions.png", "sea_sky": "search/sky.png"},
    "tutorials/designs.md": {
        "designs_verdict": "spacings/overview.png",
        "designs_area": "spacings/effective_area.png",
    },
    "reconstruct.md": {"fitted_tracks": "overview/tracks.png"},
    "health.md": {"conditions": "sea/conditions.png"},
    "calibrate.md": {"offsets": "alignment.offsets.png", "residuals": "model.residuals.png"},
    "likelihood.md": {"scan": "scan.png"},
    "design.md": {"sensitivity": "report/sensitivity.png"},
    "sky.md": {"close_up": "search/close-up.png", "shadow": "moon/shadow.png"},
    "alerts.md": {"alert": "alerts/*.png"},
    "python.md": {"own_tracks": "mine.png"},
    "paper.md": {name: f"talk/{name}.png" for name in ("errors", "scans")}
    | {"five_gaussians": "talk/residuals.png"},
}
_INPUTS = {
    "reconstruct.md": {"muons.h5": "hdf5/mupage_ARCA.h5", "arca.detx": ARCA_115},
    "alerts.md": {"KM3-230213A_allhits.root": "outside/km3-230213a/KM3-230213A_allhits.root"},
}
_EXAMPLE = re.compile(r"^```(sh|python|toml)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.S | re.M)


def run_page(page: str, folder: Path) -> tuple[str, dict[str, Any]]:
    """The page with today's output, and the names that its Python leaves."""
    names: dict[str, Any] = {}

    def renewed(example: re.Match[str]) -> str:
        language, code, shown = example.groups()
        printed = _run(language, code, names).strip("\n")
        return f"```{language}\n{code}```\n" + f"\n```text\n{printed}\n```\n" * bool(shown)

    for name, known in _INPUTS.get(page, {}).items():
        shutil.copy(locate(known), folder / name)
    with chdir(folder):
        return _EXAMPLE.sub(renewed, (DOCS / page).read_text(encoding="utf-8")), names


def _run(language: str, code: str, names: dict[str, Any]) -> str:
    if language == "toml":
        Path(code.split()[1]).write_text(code, encoding="utf-8")
        return ""
    if language == "python":
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for command in code.replace("\\\n", "").splitlines():
        done = subprocess.run(command, shell=True, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{command}\n{done.stderr}")
    return done.stdout


def renew(page: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (DOCS / page).write_text(run_page(page, Path(folder))[0], encoding="utf-8")
        for name, pattern in PICTURES[page].items():
            picture = Image.open(min(Path(folder).glob(pattern))).convert("RGB")
            picture.quantize(256).save(DOCS / f"images/{name}.png", optimize=True)


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        print(page, flush=True)
        renew(page)
