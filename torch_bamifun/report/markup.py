"""HTML. Every piece of text passes through `tag`, which escapes it."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources

from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
FIGURES = re.compile(r"([-+\u2212\d.,%e()\s]|to|of)*")


def tag(name: str, text: object, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def picture(figure: Figure, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=140)
    source, width = base64.b64encode(buffer.getvalue()).decode(), round(figure.get_figwidth() * 96)
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{source}">'


def _cell(content: object) -> str:
    return tag("td", content, "figure" if FIGURES.fullmatch(str(content)) else "")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[tag("th", cell) for cell in header], *(list(map(_cell, row)) for row in rows)]
    return f"<table>{''.join('<tr>' + ''.join(line) + '</tr>' for line in lines)}</table>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', item) for item in items)}</ul>"


def document(title: str, parts: Iterable[str]) -> str:
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, '
        f'initial-scale=1">{tag("title", title)}<style>{style}</style>'
    )
    lines = ['<!DOCTYPE html>\n<html lang="en">', f"<head>{head}</head>\n<body>", tag("h1", title), *parts]
    return "\n".join([*lines, "</body>\n</html>\n"])
