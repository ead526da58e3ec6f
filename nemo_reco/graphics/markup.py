"""Pieces of a self-contained HTML page. Every argument that is text is escaped."""

import base64
from html import escape

from nemo_reco.graphics.style import printable

_COMMON_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1C2128; background: white; }
h1 { font-size: 1.6rem; margin: 0 0 .2rem; overflow-wrap: anywhere; }
p { margin: .3rem 0; overflow-wrap: anywhere; }
a { color: #0072B2; text-decoration: none; }
img { display: block; max-width: 100%; }
"""
_REPORT_STYLE = """
body { max-width: 1180px; margin: 1.1rem auto; padding: 0 1.2rem; }
figure { margin: 1.4rem 0; overflow-x: auto; break-inside: avoid; }
figcaption, footer, .notes { color: #545B64; font-size: .87rem; margin-top: .3rem; }
footer { margin-top: 2rem; }
img { zoom: .75; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: right; }
td { white-space: nowrap; }
th { border-bottom: 1.5px solid #1C2128; vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; }
tbody tr:nth-child(even) { background: #F3F5F7; }
i { display: inline-block; width: .7em; height: .7em; margin-right: .5em; border-radius: 50%; }
body > figure { margin: .6rem 0; }
.origin { margin: 0; }
.verdict { margin: .8rem 0; padding: .5rem .9rem;
  background: #EAF6F0; border-left: 5px solid #009E73; }
.verdict b { font-size: 1.15rem; }
.alarm { background: #FCEFE6; border-color: #D55E00; }
.shift { display: flex; flex-wrap: wrap; gap: 0 1rem; }
.shift figure { flex: 1 1 22rem; max-width: 36rem; margin: .4rem 0; }
.shift img { zoom: 1; }
.figures { display: flex; flex-wrap: wrap; gap: .6rem; margin: .8rem 0; }
.figures div { flex: 1 1 9rem; background: #F3F5F7; border-radius: 6px; padding: .5rem .8rem; }
.figures b { display: block; font-size: 1.25rem; white-space: nowrap; }
.figures span, aside { font-size: .87rem; }
.lead { display: flex; flex-wrap: wrap; gap: 0 1.5rem; align-items: center; }
.lead figure { flex: 3 1 36rem; margin: 0; }
.lead img { zoom: 1; max-height: max(54vh, 18rem); }
aside { flex: 1 1 14rem; }
aside p { margin: .45rem 0; }
.event a { display: inline-block; padding: .4rem .9rem; border-radius: 6px; color: white;
  background: #0072B2; }
.notes { margin-bottom: 1rem; }
details { border-top: 1px solid #D3D7DC; }
summary { padding: .5rem 0; font-weight: 600; cursor: pointer; }
"""


def page(title: str, blocks: list[str]) -> str:
    """`blocks` are HTML."""
    return document(title, _REPORT_STYLE, [element("h1", title), *blocks])


def document(title: str, style: str, blocks: list[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,">{element("title", title)}'
        f"<style>{_COMMON_STYLE}{style}</style>"
    )
    body = "\n".join(blocks)
    return printable(
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
    )


def element(tag: str, text: str, **attributes: str) -> str:
    return enclosed(tag, escape(text), **attributes)


def enclosed(tag: str, *html: str, **attributes: str) -> str:
    written = "".join(f' {name}="{escape(value)}"' for name, value in attributes.items())
    return f"<{tag}{written}>{''.join(html)}</{tag}>"


def verdict(heading: str, sentences: list[str], is_alarm: bool) -> str:
    lines = (element("p", f"{line[0].upper()}{line[1:]}.") for line in sentences)
    kind = "verdict alarm" if is_alarm else "verdict"
    return enclosed("div", element("b", heading), *lines, **{"class": kind})


def dot(colour: str) -> str:
    return element("i", "", style=f"background:{colour}")


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'


def table(cells: list[list[str]], colours: dict[str, str]) -> str:
    """The first row holds the headings. A row that starts with a key of `colours` gets a dot."""
    lines = []
    for first, *rest in cells[1:]:
        others = "".join(element("td", cell) for cell in rest)
        lines.append(f"<tr><td>{dot(colours.get(first, 'none'))}{escape(first)}</td>{others}</tr>")
    headings = "".join(element("th", cell) for cell in cells[0])
    return f"<table><thead><tr>{headings}</tr></thead><tbody>{''.join(lines)}</tbody></table>"


def captioned(content: str, caption: str, files: list[str]) -> str:
    """`content` is HTML. Each file gets a link, named after its kind."""
    links = "&nbsp;·&nbsp;".join(
        element("a", file.rpartition(".")[2].upper(), href=file) for file in files
    )
    return f"<figure>{content}<figcaption>{escape(caption)} {links}</figcaption></figure>"
