"""What a site would send, and what would be opened, from the rounds' own declarations."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from securefed.algebra import Array, PlainAlgebra
from securefed.crypto.summation import part_size
from securefed.errors import DataError
from securefed.stats.cover.weights import WeightCover
from securefed.stats.engine.analysis import Analysis
from securefed.stats.engine.rounds import Opening, Quantity, Round, Step
from securefed.stats.engine.schedule import outline
from securefed.stats.site.local_models import Site
from securefed.stats.spec import Spec
from securefed.study.plan import Study

_Place: TypeAlias = tuple[type, str, str]  # a kind of step, its name, and one of its quantities


@dataclass(frozen=True)
class PlannedQuantity:
    name: str
    meaning: str
    numbers: int
    values: tuple[tuple[str, float], ...] | None  # the site's own, each with its terms


@dataclass(frozen=True)
class PlannedRound:
    title: str
    repeats: bool
    numbers: int
    bytes: int  # once concealed, without the envelope
    sends: tuple[PlannedQuantity, ...]
    opens: tuple[Opening, ...]


def _place(step: Step, quantity: Quantity) -> _Place:
    return type(step.step if isinstance(step, WeightCover) else step), step.name, quantity.name


def _note(current: Round, site: Site, values: dict[_Place, Array]) -> Any:
    numbers = current.contribute(site)[0]
    for step, quantity, places in current.layout():
        values[_place(step, quantity)] = numbers[places]
    return numbers


def _run_alone(spec: Spec, site: Site) -> dict[_Place, Array]:
    """The last values of each quantity in a study of this site alone, as far as that gets."""
    values: dict[_Place, Array] = {}
    _note(next(outline(spec)).round, site, values)
    analysis = Analysis(replace(spec, census=None))
    with suppress(DataError):  # at its own fit, a site's propensities may be 0 or 1
        while current := analysis.round:
            analysis.advance(current.combine(_note(current, site, values), PlainAlgebra()))
    return values


def _labelled(quantity: Quantity, values: Array | None) -> tuple[tuple[str, float], ...] | None:
    if values is None:
        return None
    return tuple(
        (", ".join(axis[i] for axis, i in zip(quantity.axes, at, strict=True)), float(values[at]))
        for at in np.ndindex(quantity.shape)
        if not quantity.symmetric or at[0] <= at[1]
    )


def planned_rounds(study: Study, spec: Spec, site: Site | None = None) -> tuple[PlannedRound, ...]:
    """Every kind of round, with the numbers of `site` if one is given."""
    own = _run_alone(spec, site) if site else {}
    planned = []
    for stage in outline(spec):
        current = stage.round
        sends = tuple(
            PlannedQuantity(
                f"{step.name}/{quantity.name}",
                quantity.meaning,
                quantity.size,
                _labelled(quantity, own.get(_place(step, quantity))),
            )
            for step, quantity in current.quantities
        )
        opens = tuple(
            Opening(f"{step.name}/{each.name}", each.meaning, each.kind)
            for step in current.steps
            for each in step.opens()
        )
        size = part_size(study.protocol, study.key_bits, current.size)
        planned.append(PlannedRound(current.title, stage.repeats, current.size, size, sends, opens))
    return tuple(planned)
