"""The pieces of the page. All text is escaped here."""

import base64
import io
import math
from collections.abc import Sequence
from html import escape
from typing import Any

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
  overflow-wrap: break-word; }
h1 { overflow-wrap: anywhere; margin-bottom: 0; line-height: 1.2; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; line-height: 1.3; }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto; font-size: 0.8rem; }
figure { margin: 1.2rem 0; } figcaption { color: #46505e; font-size: 0.95rem; }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); align-items: end; }
img { width: 100%; max-width: 30rem; height: auto; }
.large { grid-template-columns: repeat(auto-fit, minmax(min(36rem, 100%), 1fr)); justify-items: center; }
.large img { max-width: 52rem; }
@media (min-width: 82rem) { .large { width: min(94vw, 104rem); margin-left: calc(50% - min(47vw, 52rem)); } }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.8rem; text-align: right; border-bottom: 1px solid #d5dae1; }
th:first-child { text-align: left; padding-left: 0; }
.finding { border-left: 4px solid #8a94a3; padding: 0.2rem 0.9rem; margin: 0.7rem 0; }
.good { border-color: #2b8a57; } .bad { border-color: #c2410c; } ul { margin: 0.3rem 0; padding-left: 1.2rem; }
@media (max-width: 30rem) {
  body { margin: 1rem auto; padding: 0 0.75rem; } h1 { font-size: 1.6rem; } h2 { font-size: 1.25rem; }
  table { font-size: 0.85rem; } th, td { padding: 0.3rem 0.4rem; } .finding { padding-right: 0; }
}
"""
_DPI, _LARGE_DPI = 120, 150


def number(value: float, digits: int = 3) -> str:
    """With its significant digits, however small or large it is."""
    if not math.isfinite(value) or not 1e-3 <= abs(value) < 1e6:
        return f"{value:.{digits - 1}e}" if value else "0"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(0, decimals)}f}"


def quantity(value: float, units: str) -> str:
    return f"{number(value)} {units}".strip()


def page(title: str, description: str, sections: dict[str, str]) -> str:
    body = "\n".join(f"<h2>{escape(heading)}</h2>\n{content}" for heading, content in sections.items() if content)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{paragraph(description)}\n{body}\n</body></html>\n"
    )


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def finding(headline: str, text: str = "", is_good: bool | None = None, points: Sequence[str] = ()) -> str:
    tone = {True: " good", False: " bad", None: ""}[is_good]
    items = f"<ul>{''.join(f'<li>{escape(point)}</li>' for point in points)}</ul>" if points else ""
    return f'<div class="finding{tone}"><strong>{escape(headline)}</strong> {escape(text)}{items}</div>'


def figure(axes: Sequence[Any], title: str, how_to_read: str, is_large: bool = False) -> str:
    """Each axis is an image of its own, so that they stand side by side on a desk, and in a column on a phone."""
    images = "".join(
        _image(ax, ": ".join(filter(None, [title, ax.get_title()])), _LARGE_DPI if is_large else _DPI) for ax in axes
    )
    caption = f"<figcaption><strong>{escape(title)}.</strong> {escape(how_to_read)}</figcaption>"
    return f'<figure><div class="panels{" large" * is_large}">{images}</div>{caption}</figure>'


def _image(ax: Any, description: str, dpi: int) -> str:
    for panel in ax.figure.axes:  # Left to itself, Matplotlib lays all the ticks out again to place each title.
        panel.set_title(panel.get_title(), fontsize="medium", y=1.0)
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    width, height = (round(dpi * side) for side in ax.figure.get_size_inches())
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" width="{width}" height="{height}" src="{source}">'


def table(headings: list[str], rows: list[list[Any]]) -> str:
    """Each row is a title and then numbers, or their text."""
    lines = ["".join(f"<th>{escape(heading)}</th>" for heading in headings)]
    for title, *cells in rows:
        texts = (escape(cell) if isinstance(cell, str) else number(cell, 4) for cell in cells)
        lines.append(f"<th>{escape(title)}</th>" + "".join(f"<td>{text}</td>" for text in texts))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
