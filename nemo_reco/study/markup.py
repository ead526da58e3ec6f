"""Pieces of a self-contained HTML page. Every argument that is text is escaped."""

import base64
from html import escape

from nemo_reco.study.style import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1C2128; background: white;
  max-width: 1120px; margin: 2rem auto; padding: 0 1.2rem; }
h1 { font-size: 1.9rem; margin: 0 0 .3rem; overflow-wrap: anywhere; }
h2 { margin: 2.6rem 0 .8rem; padding-bottom: .2rem; border-bottom: 2px solid #0072B2; }
p { margin: .3rem 0; overflow-wrap: anywhere; }
a { color: #0072B2; text-decoration: none; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.3rem; margin-top: 1rem; }
figure { margin: 1.6rem 0; overflow-x: auto; break-inside: avoid; }
figcaption, footer { color: #545B64; font-size: .9rem; margin-top: .4rem; }
footer { margin-top: 3rem; }
img { display: block; max-width: 100%; zoom: .75; }
table { border-collapse: collapse; font-size: .93rem; font-variant-numeric: tabular-nums; }
th, td { padding: .28rem .7rem; text-align: right; }
td { white-space: nowrap; }
th { border-bottom: 1.5px solid #1C2128; vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; }
tbody tr:nth-child(even) { background: #F3F5F7; }
td i { display: inline-block; width: .7em; height: .7em; margin-right: .5em; border-radius: 50%; }
@media print { nav { display: none; } h2 { break-after: avoid; } }
"""


def page(title: str, blocks: list[str]) -> str:
    """`blocks` are HTML."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,">{element("title", title)}<style>{_STYLE}</style>'
    )
    body = "\n".join([element("h1", title), *blocks])
    return printable(
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
    )


def element(tag: str, text: str, **attributes: str) -> str:
    written = "".join(f' {name}="{escape(value)}"' for name, value in attributes.items())
    return f"<{tag}{written}>{escape(text)}</{tag}>"


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'


def table(cells: list[list[str]], colours: dict[str, str]) -> str:
    """The first row holds the headings. A row that starts with a key of `colours` gets a dot."""
    lines = []
    for first, *rest in cells[1:]:
        dot = element("i", "", style=f"background:{colours.get(first, 'none')}")
        others = "".join(element("td", cell) for cell in rest)
        lines.append(f"<tr><td>{dot}{escape(first)}</td>{others}</tr>")
    headings = "".join(element("th", cell) for cell in cells[0])
    return f"<table><thead><tr>{headings}</tr></thead><tbody>{''.join(lines)}</tbody></table>"


def captioned(content: str, caption: str, files: list[str]) -> str:
    """`content` is HTML. Each file gets a link, named after its kind."""
    links = "&nbsp;·&nbsp;".join(
        element("a", file.rpartition(".")[2].upper(), href=file) for file in files
    )
    return f"<figure>{content}<figcaption>{escape(caption)} {links}</figcaption></figure>"
