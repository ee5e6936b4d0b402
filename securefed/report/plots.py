"""Figures, drawn without pyplot so that no global state or window is involved."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator, PercentFormatter

from securefed.errors import StudyError
from securefed.report.diagnostics import LARGEST_DIFFERENCE
from securefed.report.inference import Effect, wald
from securefed.report.tables import site_effects
from securefed.report.wording import effect_name, sentence_case, why_no_variances
from securefed.stats.rows import ARMS
from securefed.stats.spec import INTERCEPT
from securefed.study.text import printable

if TYPE_CHECKING:
    from securefed.report.content import ResultContent

WIDE, NARROW = 7.5, 3.6  # inches
_INK, _MUTED, _RULE, _ACCENT, _WARM = "#1c2730", "#5a6872", "#dde3e7", "#0b6670", "#b4570b"
_FEDERATED = {"color": _ACCENT, "marker": "D", "markersize": 8, "linewidth": 2.6}
_SHARED = {"color": _INK, "marker": "s", "markersize": 5, "linewidth": 1.3}
_PRIVATE = {"color": _WARM, "marker": "o", "markerfacecolor": "white", "linewidth": 1.3}
# No ratio of interest lies beyond e^±20, and a log axis overflows not far past e^±700.
_LARGEST_LOG = 20.0


@dataclass(frozen=True)
class _Line:
    label: str
    effect: Effect
    style: dict[str, Any]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook draws a plain Figure only once pyplot has been used."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def draw(result: ResultContent, kind: str, width: float = WIDE) -> Figure:
    if kind not in _KINDS:
        raise StudyError(f"There is no plot called {kind!r}. Choose from: {', '.join(_KINDS)}.")
    if reason := why_not(result, kind):
        raise StudyError(f"There is no {kind} plot. {reason}")
    axes = _Figure(figsize=(width, 3), layout="constrained").add_subplot()
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(_MUTED)
    axes.tick_params(colors=_MUTED, labelcolor=_INK, left=False, labelsize=9.5)
    axes.set_axisbelow(True)
    _KINDS[kind](result, axes)
    return _figure(axes)


def why_not(result: ResultContent, kind: str) -> str | None:
    """What the result lacks for this plot, if anything."""
    checks = result.estimates.diagnostics
    if kind == "forest" and not any(effect for _, effect, _ in site_effects(result)):
        return "No site published its own effect, and this machine holds none."
    if kind == "coefficients" and not result.estimates.coefficients:
        return why_no_variances(result.study)
    if kind in ("balance", "overlap") and checks is None:
        return "Run the study with diagnostics = true."
    if kind == "balance" and checks and all(b.smd_before is None for b in checks.balance):
        return "The study has no covariate with a standardised difference to show."
    if kind == "overlap" and checks and checks.overlap is None:
        return "It needs an estimator that uses propensities: ipw-mle, aipw or ipw."
    return None


def _figure(axes: Axes) -> Figure:
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    return figure


def _is_narrow(axes: Axes) -> bool:
    return _figure(axes).get_figwidth() < WIDE


def _name_rows(axes: Axes, labels: Sequence[str]) -> None:
    """One row for each label, from the top down."""
    room = 17 if _is_narrow(axes) else 34
    wrapped = ["\n".join(_fold(part, room) for part in label.split("\n")) for label in labels]
    pitch = max(0.32, *(0.08 + 0.16 * len(label.splitlines()) for label in wrapped))
    _figure(axes).set_figheight(0.9 + pitch * len(labels))
    axes.set_yticks(range(len(labels)), wrapped, parse_math=False, usetex=False)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(axis="x", color=_RULE, linewidth=0.6)


def _fold(text: str, room: int) -> str:
    lines = textwrap.wrap(text, room)
    return "\n".join(lines if len(lines) < 3 else [lines[0], f"{lines[1][: room - 1]}…"])


def _name_axis(axes: Axes, label: str) -> None:
    text = textwrap.fill(sentence_case(label), 24 if _is_narrow(axes) else 60)
    axes.set_xlabel(text, color=_MUTED, fontsize=9.5)


def _legend(axes: Axes) -> None:
    spacing = {"columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.2}
    _figure(axes).legend(loc="outside upper right", ncols=3, frameon=False, fontsize=9, **spacing)


def _intervals(axes: Axes, lines: Sequence[_Line], span: Sequence[float], ratio: bool) -> None:
    """Estimates with their intervals. What lies beyond `span` ends in an arrow."""
    reach = [0.0, *(value for value in span if math.isfinite(value))]
    margin = 0.07 * (max(reach) - min(reach)) or 1.0
    left, right = min(reach) - margin, max(reach) + margin
    if ratio:
        left, right = max(left, -_LARGEST_LOG), min(right, _LARGEST_LOG)
    place: Callable[[float], float] = math.exp if ratio else float
    _name_rows(axes, [line.label for line in lines])
    for row, line in enumerate(lines):
        effect = line.effect
        ends = (effect.ci_low, effect.estimate, effect.ci_high)
        shown = [place(min(max(value, left), right)) for value in ends]
        marked = [1] if left <= effect.estimate <= right else []
        axes.plot(shown, [row] * 3, markevery=marked, solid_capstyle="butt", **line.style)
        for edge, arrow, beyond in (
            (left, "<", any(value < left for value in ends)),
            (right, ">", any(value > right for value in ends)),
        ):
            if beyond:
                axes.plot(place(edge), row, arrow, color=line.style["color"], ms=5, clip_on=False)
    axes.axvline(place(0.0), color=_MUTED, linewidth=0.9, zorder=1)
    ticks = 3 if _is_narrow(axes) else 7
    if ratio:
        _log_axis(axes, place(left), place(right), ticks)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(ticks))
    axes.set_xlim(place(left), place(right))


def _log_axis(axes: Axes, left: float, right: float, most: int) -> None:
    decades = math.log10(right / left)
    candidates: Sequence[float]
    if decades < 0.7:
        candidates = MaxNLocator(most).tick_values(left, right)
    elif decades * 3 <= most + 1:
        candidates = LogLocator(subs=(1, 2, 5)).tick_values(left, right)
    else:
        stride = math.ceil(decades / (most + 1))
        candidates = [10.0 ** (stride * power) for power in range(-9, 10)]
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(FixedLocator([t for t in candidates if left <= t <= right]))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(NullLocator())


def _forest(result: ResultContent, axes: Axes) -> None:
    pooled = result.effect
    lines = [
        _Line(printable(name), effect, _SHARED)
        if shared
        else _Line(f"{printable(name)}\n(not shared)", effect, _PRIVATE)
        for name, effect, shared in site_effects(result)
        if effect
    ]
    # One tiny site's interval must not squeeze all the others into a point.
    span = [pooled.estimate, pooled.ci_low, pooled.ci_high]
    for effect in (line.effect for line in lines):
        if not effect.se > (4 + 2 * math.sqrt(len(result.sites))) * pooled.se:
            span += [effect.estimate, effect.ci_low, effect.ci_high]
    ratio = result.ratio
    _intervals(axes, [*lines, _Line("Federated", pooled, _FEDERATED)], span, ratio is not None)
    axes.get_yticklabels()[-1].set_fontweight("bold")
    _name_axis(axes, f"{ratio.name if ratio else effect_name(result.study)}, 95% CI")


def _coefficients(result: ResultContent, axes: Axes) -> None:
    terms = [wald(term) for term in result.estimates.coefficients]
    shown = [term for term in terms if term.name != INTERCEPT] or terms
    lines = [
        _Line(printable(t.name), t, _FEDERATED if t.name == result.study.treatment else _SHARED)
        for t in shown
    ]
    span = [value for term in shown for value in (term.ci_low, term.estimate, term.ci_high)]
    ratio = result.ratio
    _intervals(axes, lines, span, ratio is not None)
    _name_axis(axes, f"{ratio.name if ratio else 'coefficient'}, 95% CI")


def _balance(result: ResultContent, axes: Axes) -> None:
    assert result.estimates.diagnostics
    lines = [line for line in result.estimates.diagnostics.balance if line.smd_before is not None]
    _name_rows(axes, [printable(line.name) for line in lines])
    rows = range(len(lines))
    before = [abs(line.smd_before or 0.0) for line in lines]
    after = [math.nan if line.smd_after is None else abs(line.smd_after) for line in lines]
    axes.plot(before, rows, "o", color=_MUTED, mfc="white", label="Unweighted", clip_on=False)
    if not all(map(math.isnan, after)):
        axes.hlines(rows, before, after, color=_RULE, linewidth=1.5, zorder=1)
        axes.plot(after, rows, "o", color=_ACCENT, label="Weighted", clip_on=False)
    axes.axvline(LARGEST_DIFFERENCE, color=_WARM, linestyle="--", linewidth=1, zorder=1)
    axes.set_xlim(0, max(axes.get_xlim()[1], 1.25 * LARGEST_DIFFERENCE))
    axes.xaxis.set_major_locator(MaxNLocator(3 if _is_narrow(axes) else 7, steps=[1, 2, 5, 10]))
    _name_axis(axes, "absolute standardised mean difference")
    _legend(axes)


def _overlap(result: ResultContent, axes: Axes) -> None:
    checks = result.estimates.diagnostics
    assert checks and checks.overlap
    step = 1 / len(checks.overlap[0])
    withheld = []
    for arm, counts, total, colour, shift in zip(
        ARMS, checks.overlap, checks.n, (_ACCENT, "#a9b4bc"), (0.28, 0.72), strict=True
    ):
        bins = [((i + shift) * step, count) for i, count in enumerate(counts)]
        known = [(x, count / max(total, 1)) for x, count in bins if count is not None]
        withheld += [x for x, count in bins if count is None]
        places, shares = [x for x, _ in known], [share for _, share in known]
        axes.bar(places, shares, 0.42 * step, color=colour, label=sentence_case(arm))
    if withheld:
        floor = [0] * len(withheld)
        axes.plot(withheld, floor, "x", color=_WARM, label="Withheld", clip_on=False, zorder=3)
    axes.set_xlim(0, 1)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid(axis="y", color=_RULE, linewidth=0.6)
    axes.set_ylabel("Share of the arm", color=_MUTED, fontsize=9.5)
    _name_axis(axes, "Propensity score")
    _legend(axes)


_KINDS = {
    "forest": _forest,
    "coefficients": _coefficients,
    "balance": _balance,
    "overlap": _overlap,
}
