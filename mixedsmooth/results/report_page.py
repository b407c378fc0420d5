"""The report's HTML: its page, its style and its pictures."""

import base64
import io
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import mixedsmooth
from mixedsmooth.results.plots.panels import ForPage

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 58rem;
  margin: 2rem auto; padding: 0 1rem; }
h1, p, li, figcaption { overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; line-height: 1.3; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #bbb; }
h3 { font-size: 1rem; margin: 1.6rem 0 0.4rem; }
h2, h3 { break-after: avoid; }
nav a { margin-right: 1rem; white-space: nowrap; }
a { color: #005a8e; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.6rem; }
td { white-space: nowrap; }
tbody th { font-weight: normal; min-width: 7rem; overflow-wrap: anywhere; }
thead th { border-bottom: 1px solid #888; vertical-align: bottom; max-width: 8.5rem;
  overflow-wrap: break-word; }
tbody tr:nth-child(even) { background: #0000000b; }
figure { margin: 0.8rem 0; break-inside: avoid; }
figure div { overflow-x: auto; }
img { max-width: 100%; height: auto; }
figcaption, footer, .aside { color: #4d4d4d; font-size: 0.88rem; }
footer { margin-top: 2rem; }
.flag { border-left: 4px solid #b34700; background: #fdf1e7; padding: 0.5rem 0.8rem; }
@media screen and (max-width: 40rem) {
  body { margin-top: 1rem; padding: 0 0.6rem; }
  h1 { font-size: 1.1rem; }
  table { font-size: 0.72rem; }
  th, td { padding: 0.15rem 0.25rem; }
  tbody th { min-width: 5.5rem; }
  /* A shadow at the edge, until it is scrolled to, says that a table or a picture goes on. */
  .mathjax_ignore, figure div { background: linear-gradient(to left, #fff 50%, #fff0) right / 3rem
    100% no-repeat local, linear-gradient(to left, #0006, #0000) right / 1rem 100% no-repeat; }
  img { mix-blend-mode: multiply; }
}
@page { margin: 16mm; }
@media print {
  body { font-size: 10pt; margin: 0; max-width: none; padding: 0; }
  table, figcaption, .aside { font-size: 8.5pt; }
  th, td { padding: 0.1rem 0.4rem; }
  thead th { max-width: 6rem; }
  tbody th { min-width: 4rem; }
  nav { display: none; }
  .aside { break-before: avoid; }
  table, tr { break-inside: avoid; }
  img { min-width: 0 !important; max-height: 215mm; object-fit: contain; object-position: left; }
}
"""
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{flag}
<nav>{links}</nav>
{body}
<footer>mixedsmooth {version}</footer>
</body>
</html>
"""
_CSS_PIXELS, _DPI = 96, 160  # to the inch
_LEAST_SCALE = 0.5  # of a picture, below which a narrow screen scrolls it instead


def page(title: str, flag: str, chapters: Mapping[str, str]) -> bytes:
    """Return the encoded page. `flag` and each of the `chapters` are HTML already."""
    anchors = {name: name.lower().replace(" ", "-") for name in chapters}
    return _PAGE.format(
        title=escape(title),
        style=_STYLE,
        flag=flag,
        links=" ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items()),
        body="\n".join(f'<h2 id="{anchors[n]}">{n}</h2>\n{html}' for n, html in chapters.items()),
        version=mixedsmooth.__version__,
    ).encode(errors="replace")


def paragraph(text: str, is_aside: bool = False) -> str:
    """Return some text as a paragraph, which may be in the small print."""
    return f'<p class="aside">{escape(text)}</p>' if is_aside else f"<p>{escape(text)}</p>"


def picture(draw: Callable[..., Any], subject: str, advice: str = "") -> str:
    """Return a plot as an image within the page, with its note and any `advice` as its caption."""
    target, content = ForPage(), io.BytesIO()
    figure = draw(ax=target)
    figure.savefig(content, format="png", dpi=_DPI)
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    width, height = _CSS_PIXELS * figure.get_size_inches()
    size = (
        f'width="{width:.0f}" height="{height:.0f}" style="min-width:{_LEAST_SCALE * width:.0f}px"'
    )
    image = f'<img {size} alt="{escape(subject)}" src="{source}">'
    caption = escape(f"{target.note} {advice}".strip())
    return f"<figure><div>{image}</div><figcaption>{caption}</figcaption></figure>"
