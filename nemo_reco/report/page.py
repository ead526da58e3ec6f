"""A report's page: one screen that answers the question, and the details folded below it."""

import gc
from pathlib import Path

from matplotlib.figure import Figure

from nemo_reco._support.version import __version__
from nemo_reco.analysis.origin import Record, detector_text, events_text, telescope_lines
from nemo_reco.analysis.sample import Sample
from nemo_reco.conditions.verdict import all_clear, measurements, problems
from nemo_reco.display import brightest
from nemo_reco.graphics import markup
from nemo_reco.graphics.markup import element, enclosed
from nemo_reco.graphics.style import fix_layout, looks_of, looks_of_samples, name_figure
from nemo_reco.report.contents import LEADS, METHODS, SECTIONS, SHIFT, SIDE_BY_SIDE, Listing, Plot
from nemo_reco.report.directory import SUMMARY
from nemo_reco.report.headline import key_figures
from nemo_reco.report.tables.formatting import cells
from nemo_reco.report.tables.rows import Table


class ReportPage:
    """`samples` are compared, unless there is one. Figures are saved in `folder`."""

    def __init__(self, samples: dict[str, Sample], tables: dict[str, Table], folder: Path) -> None:
        self._tables, self._folder, self._is_comparison = tables, folder, len(samples) > 1
        self._first = first = next(iter(samples.values()))
        self._origins = [self._origin(name, sample) for name, sample in samples.items()]
        self._telescopes = [
            f"{name}, {line}" if self._is_comparison else line
            for name, sample in samples.items()
            for line in telescope_lines(sample.inputs)
        ]
        self._healths = {name: one.health for name, one in samples.items() if one.health}
        self._is_recorded = any(not one.truth for one in samples.values())
        self._are_muons = any(2 * len(one.with_truth) > len(one) for one in samples.values())
        self._leading = list(samples) if self._is_comparison else [first.main_label]
        of_methods = looks_of({label: first.fits[label].method for label in first.drawn_labels})
        self._looks = looks_of_samples(self._leading) if self._is_comparison else of_methods
        self._colours = {label: look["color"] for label, look in self._looks.items()}

    def text(self, title: str, notes: list[str], show_command: str) -> str:
        lead = next(filter(None, map(self._plot, LEADS)), "")
        beside = enclosed(
            "aside", *self._methods(self._first.drawn_labels), self._event(show_command)
        )
        blocks = [element("p", origin, **{"class": "origin"}) for origin in self._origins]
        checks = self._checks()
        blocks += checks * self._is_recorded
        blocks += [self._key_figures(), enclosed("div", lead, beside, **{"class": "lead"})]
        blocks.append(element("p", " ".join(notes), **{"class": "notes"}))
        for heading, items in SECTIONS.items():
            shown = list(map(self._item, items))
            if any(shown) and heading.startswith("Accuracy") and not self._is_comparison:
                shown[1:1] = self._methods([k for k in self._first.fits if k not in self._looks])
            if any(shown):
                blocks.append(enclosed("details", element("summary", heading), *shown))
        if any(checks) and not self._is_recorded:
            blocks.append(
                enclosed("details", element("summary", "Checks that need no truth"), *checks)
            )
        if self._telescopes:
            lines = (element("p", line) for line in self._telescopes)
            blocks.append(enclosed("details", element("summary", "The telescope"), *lines))
        return markup.page(title, [*blocks, self._footer()])

    def _checks(self) -> list[str]:
        """A sound simulation gets only its verdict."""
        verdicts = [self._verdict(name, health) for name, health in self._healths.items()]
        if self._is_comparison:
            return [*verdicts, *map(self._item, SIDE_BY_SIDE)]
        if not (self._is_recorded or any(map(problems, self._healths.values()))):
            return verdicts
        return [*verdicts, enclosed("div", *map(self._plot, SHIFT), **{"class": "shift"})]

    def _verdict(self, name: str, health: Record) -> str:
        found = problems(health)
        heading = "Something is wrong" if found else "No fault found"
        lines = [*(found or [all_clear(health)]), *measurements(health)]
        return markup.verdict(f"{name}: {heading.lower()}" if name else heading, lines, bool(found))

    def _item(self, item: Listing | Plot) -> str:
        return self._listing(item) if isinstance(item, Listing) else self._plot(item)

    def _origin(self, name: str, sample: Sample) -> str:
        events = events_text(sample.inputs, sample.events, bool(sample.truth))
        text = f"{events}; detector: {detector_text(sample.inputs)}"
        if sample.spectral_index is not None:
            text += f"; weighted to E^−{sample.spectral_index:g}"
        return f"{name}: {text}; method: {sample.main_label}" if self._is_comparison else text

    def _key_figures(self) -> str:
        figures = key_figures(self._tables, self._leading, self._are_muons)
        if self._is_comparison:
            rows = zip(self._leading, *(values for _, values in figures), strict=True)
            headings = ["Sample", *(meaning[0].upper() + meaning[1:] for meaning, _ in figures)]
            return enclosed("figure", markup.table([headings, *map(list, rows)], self._colours))
        tiles = [
            enclosed("div", element("b", value), element("span", text))
            for text, (value,) in figures
        ]
        return enclosed("div", *tiles, **{"class": "figures"})

    def _methods(self, labels: list[str]) -> list[str]:
        if self._is_comparison:
            labels = [label for label in labels if label == self._first.main_label]
        lines = []
        for label in labels:
            text = METHODS.get(self._first.fits[label].method, "Another program's fit.")
            if (
                label == self._first.main_label
                and len(self._first.fits) > 1
                and not self._is_comparison
            ):
                text += " The figures above are for this one."
            dot = markup.dot(self._colours.get(label, "none"))
            lines.append(enclosed("p", dot, element("b", f"{label}:"), element("span", f" {text}")))
        return lines

    def _event(self, show_command: str) -> str:
        if (self._folder / brightest.PAGE).exists():
            link = element("a", "Watch the brightest event", href=brightest.PAGE)
            return enclosed("p", link, **{"class": "event"})
        if not show_command:
            return ""
        return enclosed("p", "To see the brightest event: ", element("code", show_command))

    def _listing(self, item: Listing) -> str:
        names, table = item.columns.split(), self._tables.get(item.table)
        if not table or (names and not any(names[1] in row for row in table)):
            return ""
        rows = cells(table, names)
        if self._is_comparison:
            rows[0][0] = "Sample"
        return markup.captioned(
            markup.table(rows, self._colours), item.caption, [f"{item.table}.csv"]
        )

    def _plot(self, item: Plot) -> str:
        names = item.tables.split()
        if not set(names) <= set(self._tables):
            return ""
        gc.collect(1)  # the last figure, which refers to itself
        figure = item.draw(*(self._tables[name] for name in names), self._looks)
        if figure is None:
            return ""
        name_figure(figure, *self._origins, item.selection.capitalize())
        png, pdf = self._folder / f"{item.name}.png", self._folder / f"{item.name}.pdf"
        save_figure(figure, png, pdf)
        files = [png.name, pdf.name, *(f"{name}.csv" for name in names)]
        return markup.captioned(markup.image(png.read_bytes(), item.caption), item.caption, files)

    def _footer(self) -> str:
        inputs = self._tables["inputs"]
        lines = [f"Input: {row['file']}, made by {row['command'] or 'unknown'}" for row in inputs]
        lines.append(f"Made by nemo-reco {__version__}. Every number is in {SUMMARY}.")
        return enclosed("footer", *(element("p", line) for line in lines))


def save_figure(figure: Figure, png: Path, pdf: Path) -> None:
    fix_layout(figure)
    figure.savefig(png)
    figure.savefig(pdf, metadata={"CreationDate": None})
