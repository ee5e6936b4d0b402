"""Splines whose knots and bounds are written out, so that every site has the same basis."""

import ast
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from securefed.errors import StudyError
from securefed.study.text import quote

SPLINES = ("bs", "cr")
_EXTRAPOLATIONS = ("raise", "clip", "extend")


@dataclass(frozen=True)
class Spline:
    natural: bool
    knots: tuple[float, ...]
    lower_bound: float
    upper_bound: float
    degree: int
    extrapolation: str

    @property
    def labels(self) -> range:
        """formulaic's numbers for the whole basis, which adds up to the intercept."""
        if self.natural:
            return range(1, len(self.knots) + 3)
        return range(len(self.knots) + self.degree + 1)


def parse_spline(function: str, call: ast.Call) -> Spline:
    natural = function == "cr"
    example = f"{function}(age, knots=[50, 70], lower_bound=18, upper_bound=100)"
    try:
        given = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (ValueError, TypeError):
        raise StudyError(f"A spline's settings are plain numbers: {example}.") from None
    if len(call.args) != 1 or "df" in given or not {"lower_bound", "upper_bound"} <= given.keys():
        raise StudyError(
            f"{function}() would take its knots or bounds from the data, so it would differ "
            f"between sites. Write them out: {example}."
        )
    knots = given.pop("knots", ())
    lower, upper = given.pop("lower_bound"), given.pop("upper_bound")
    degree = 3 if natural else given.pop("degree", 3)
    extrapolation = given.pop("extrapolation", "extend" if natural else "raise")
    if given:
        raise StudyError(f"{function}() has no setting {quote(next(iter(given)))} here.")
    if not isinstance(knots, list | tuple) or not _increasing([lower, *knots, upper]):
        raise StudyError(f"Knots are a list of increasing numbers between the bounds: {example}.")
    if natural and not knots:
        raise StudyError(f"cr() needs at least one knot: {example}.")
    if type(degree) is not int or not 1 <= degree <= 5:
        raise StudyError("A spline's degree is a whole number from 1 to 5.")
    if extrapolation not in _EXTRAPOLATIONS:
        raise StudyError(f"A spline's extrapolation is one of {', '.join(_EXTRAPOLATIONS)}.")
    return Spline(natural, tuple(knots), lower, upper, degree, extrapolation)


def _increasing(points: list[Any]) -> bool:
    numbers = all(isinstance(point, int | float) and abs(point) < 1e300 for point in points)
    return numbers and all(low < high for low, high in pairwise(points))
