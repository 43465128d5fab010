"""The macros of elements.html, as functions. They return markup, and escape all other text."""

import base64
import io
import re
from typing import Any

import jinja2
from matplotlib.figure import Figure

FIGURES = re.compile(r"([-+\u2212\d.,%e()\s]|to|of)*")

_templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
_templates.tests["figures"] = lambda cell: bool(FIGURES.fullmatch(str(cell)))
_macros: Any = _templates.get_template("elements.html").module
tag, table, bullets, boxes = _macros.tag, _macros.table, _macros.bullets, _macros.boxes
notice, folded, linked_heading, document = _macros.notice, _macros.folded, _macros.linked_heading, _macros.document


def picture(figure: Figure, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=140)
    return _macros.image(base64.b64encode(buffer.getvalue()).decode(), round(figure.get_figwidth() * 96), description)
