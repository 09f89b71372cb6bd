"""What the HTML pages share: the frame, the style and tables. A page needs no other file."""

import base64
import html
import itertools
from collections.abc import Iterable

from offpol_gym.rendering.names import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff; margin: 2rem auto; padding: 0 1rem; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; width: 100%; } img { max-width: 100%; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #e4e7eb; }
th { background: #f5f7fa; vertical-align: bottom; } td { font-variant-numeric: tabular-nums; }
"""


def escape(value: object) -> str:
    return html.escape(printable(str(value)))


def table(header: Iterable[str], rows: Iterable[Iterable[str]], styles: Iterable[str] = ()) -> str:
    """Cells are HTML already. `styles` has CSS for each row, if any has some."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = ""
    for row, style in itertools.zip_longest(rows, styles, fillvalue=""):
        body += (f'<tr style="{style}">' if style else "<tr>") + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>\n"
    return f'<div class="scroll"><table><tr>{head}</tr>\n{body}</table></div>'


def picture(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def page(title: str, style: str, body: str) -> str:
    """`title` is text, and `style` adds to the shared rules."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{_STYLE}{style}</style></head><body>
{body}</body></html>
"""
