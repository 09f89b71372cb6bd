"""Build self-contained HTML pages: the frame, the style, tables and embedded pictures."""

import base64
import html
import itertools
from collections.abc import Iterable

from offpol_gym.rendering.escaping import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff; margin: 2rem auto; padding: 0 1rem; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; width: 100%; } img { max-width: 100%; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #e4e7eb; }
th { background: #f5f7fa; vertical-align: bottom; } td { font-variant-numeric: tabular-nums; }
"""


def escape(value: object) -> str:
    """Turn any value into printable text that is safe to put in HTML."""
    return html.escape(printable(str(value)))


def table(header: Iterable[str], rows: Iterable[Iterable[str]], styles: Iterable[str] = ()) -> str:
    """Build a table that scrolls sideways if it is too wide.

    Args:
        header: the HTML of each header cell.
        rows: the HTML of each cell, row by row.
        styles: the CSS of each row, if any row has some.
    """
    header_cells = "".join(f"<th>{cell}</th>" for cell in header)
    body = ""
    for row, style in itertools.zip_longest(rows, styles, fillvalue=""):
        opening_tag = f'<tr style="{style}">' if style else "<tr>"
        cells = "".join(f"<td>{cell}</td>" for cell in row)
        body += f"{opening_tag}{cells}</tr>\n"
    return f'<div class="scroll"><table><tr>{header_cells}</tr>\n{body}</table></div>'


def picture(png: bytes, description: str) -> str:
    """Build an image element that embeds a PNG file, with `description` as its alternative text."""
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def page(title: str, style: str, body: str) -> str:
    """Build a whole HTML document.

    Args:
        title: the title, as plain text.
        style: CSS to add to the shared rules.
        body: the HTML of the body.
    """
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{_STYLE}{style}</style></head><body>
{body}</body></html>
"""
