"""Self-contained HTML pages, from the Jinja templates that lie beside the code that fills them."""

import base64
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from nemo_reco._support.errors import printable

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parents[1]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["base64"] = lambda content: base64.b64encode(content).decode()
_TEMPLATES.filters["upper_first"] = lambda text: text[0].upper() + text[1:]
_TEMPLATES.globals["zip"] = zip


def render(template: str, **values: object) -> str:
    """`template` is a path within the package. All text among `values` is escaped."""
    return printable(_TEMPLATES.get_template(template).render(values))
