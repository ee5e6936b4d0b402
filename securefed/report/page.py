"""The HTML report: one file that runs no script and fetches nothing."""

from __future__ import annotations

import base64
import io
import warnings
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2
import matplotlib
from markupsafe import Markup

from securefed.report import methods, plots, tables, wording
from securefed.study.text import printable

if TYPE_CHECKING:
    from securefed.report.content import ResultContent


@dataclass(frozen=True)
class Picture:
    """A plot drawn twice, since a wide one cannot be read when shrunk to a phone."""

    wide: str
    narrow: str


def stylesheet() -> Markup:
    return Markup((files("securefed.report") / "templates" / "style.css").read_text("utf-8"))


def render(result: ResultContent) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("securefed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    shown = [kind for kind in ("forest", "balance", "overlap") if not plots.why_not(result, kind)]
    headline = result.ratio or result.effect
    return environment.get_template("report.html").render(
        style=stylesheet(),
        result=result,
        headline=headline,
        measure=headline.name if result.ratio else wording.effect_name(result.study),
        pictures={kind: _picture(result, kind) for kind in shown},
        methods=methods.paragraph(result),
        references=methods.references(result),
        tables=tables,
        words=wording,
    )


def _picture(result: ResultContent, kind: str) -> Picture:
    def address(width: float) -> str:
        image = io.BytesIO()
        # Text is left to the browser, whose fonts cover more scripts. A fixed salt and no date
        # make the page of one result the same every time.
        with (
            matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "securefed"}),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            plots.draw(result, kind, width).savefig(image, format="svg", metadata={"Date": None})
        return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode('ascii')}"

    return Picture(address(plots.WIDE), address(plots.NARROW))
