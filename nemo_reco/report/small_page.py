"""A directory with one page, its few pictures, and its numbers."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nemo_reco._support.version import __version__
from nemo_reco.graphics.markup import render
from nemo_reco.graphics.style import OUR_MARK
from nemo_reco.report.directory import PAGE, report_folder, write_summary


def write_page(
    directory: Path, template: str, summary: dict[str, Any], figures: dict[str, Figure], **more: Any
) -> None:
    """The template gets the summary's entries, `more`, and the figures as `pictures`."""
    summary = {"format": f"nemo-reco-{Path(template).stem}", "version": __version__} | summary
    with report_folder(directory, directory) as folder:
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png", metadata=OUR_MARK)
        pictures = {name: (folder / f"{name}.png").read_bytes() for name in figures}
        page = render(template, pictures=pictures, **summary, **more)
        (folder / PAGE).write_text(page, encoding="utf-8")
        write_summary(summary, folder)
