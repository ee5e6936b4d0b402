"""The rules that a site sets for itself, and that no study can loosen."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError

from securefed.errors import SetupError
from securefed.stats.cell_counts import CellCounts, Concentration
from securefed.study.settings import explain, read_toml
from securefed.study.text import printable, quote
from securefed.study.values import SettingsTable

_Share = Annotated[float, Field(gt=0, le=1)]
_Count = Annotated[int, Field(ge=0)]
CLIP = "Ask for `clip`, or for fewer terms"


@dataclass(frozen=True)
class Breach:
    rule: str
    finding: str  # may hold a count of the site's rows, so it stays at the site
    way_out: str

    def __str__(self) -> str:
        return printable(f"{self.rule}: {self.finding}. {self.way_out}.")


class Policy(SettingsTable):
    version: Literal[1] = 1
    min_rows: _Count = 10
    max_parameter_share: _Share = 1 / 3
    min_cell: _Count = 3
    max_term_share: _Share = 0.9
    max_leverage: _Share = 0.99
    max_row_share: _Share = 0.5
    min_effective_rows: Annotated[float, Field(ge=0)] = 3
    max_rounds: _Count = 60
    min_sites: _Count = 2
    protocols: tuple[Literal["sealed", "paillier", "envelope"], ...] = (
        "sealed",
        "paillier",
        "envelope",
    )
    columns: tuple[str, ...] | None = None
    min_cohort_difference: _Count = 5
    min_roster_difference: _Count = 2
    publish_effect: bool = False

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls(**read_toml(path, SetupError))
        except ValidationError as error:
            raise SetupError(f"{path}: {explain(error, cls.model_fields, {})}") from None

    def changes(self) -> dict[str, str]:
        """The rules that differ from the defaults, each with its value as text."""
        changed = self.model_dump(exclude_defaults=True)
        return {rule: json.dumps(changed[rule]) for rule in RULES if rule in changed}

    def judge_plan(
        self, protocol: str, sites: int | None, columns: Sequence[str]
    ) -> Iterator[Breach]:
        """`sites` is None for a plan that has no roster yet."""
        if protocol not in self.protocols:
            allowed = " or ".join(self.protocols)
            yield Breach("protocols", f"the study uses {protocol}", f"Ask for {allowed}")
        if sites is not None and sites < self.min_sites:
            finding = f"the study has {sites} of the {self.min_sites} sites required"
            yield Breach("min_sites", finding, "Ask for more sites")
        if self.columns is not None and (barred := sorted(set(columns) - set(self.columns))):
            finding = f"the study uses {', '.join(map(repr, barred))}"
            yield Breach("columns", finding, "Ask for a plan without them")

    def judge_rows(
        self, counts: CellCounts, leverage: float, unit: str = "row"
    ) -> Iterator[Breach]:
        if counts.rows < self.min_rows:
            finding = f"{counts.rows} complete {unit}s, where {self.min_rows} are required"
            yield Breach("min_rows", finding, "Add patients, or leave the study")
        if counts.parameters > self.max_parameter_share * counts.rows * (1 + 1e-9):
            finding = f"{counts.parameters} parameters for {counts.rows} {unit}s"
            yield Breach("max_parameter_share", finding, "Ask for fewer terms")
        if thin := [f"{cell} ({n})" for cell, n in counts.cells.items() if 0 < n < self.min_cell]:
            finding = f"too few {unit}s (under {self.min_cell}): {', '.join(thin)}"
            yield Breach("min_cell", finding, "Add patients, or ask to merge or drop rare levels")
        # A term that min_cell has just named is one cause, and should take one waiver.
        shares = [
            (quote(term), share)
            for term, share in counts.term_shares.items()
            if not any(quote(term) in cell for cell in thin)
        ]
        if dominated := [term for term, share in shares if share > self.max_term_share]:
            finding = (
                f"one {unit} makes up over {self.max_term_share:.0%} of {', '.join(dominated)}"
            )
            yield Breach(
                "max_term_share", finding, f"Check that {unit}, or ask to transform the term"
            )
        named = dominated or (thin and 1 in counts.cells.values())
        if leverage > self.max_leverage and not named:
            finding = f"a combination of terms singles out one {unit}, as two close thresholds can"
            yield Breach("max_leverage", finding, "Ask for fewer terms, or for wider classes")

    def judge_round(
        self,
        number: int,
        concentrations: Sequence[Concentration],
        unit: str = "row",
        way_out: str = CLIP,
    ) -> Iterator[Breach]:
        if number > self.max_rounds:
            finding = f"the study needs round {number}, past the cap of {self.max_rounds}"
            yield Breach("max_rounds", finding, 'Ask for a simpler model, or fit = "one-shot"')
        share = max((each.largest_share for each in concentrations), default=0.0)
        if share > self.max_row_share:
            finding = f"in round {number} one {unit} carries {share:.0%} of the weight of a sum"
            yield Breach("max_row_share", finding, way_out)
        rows = min((each.effective_rows for each in concentrations), default=float("inf"))
        if rows < self.min_effective_rows:
            finding = f"in round {number} a sum rests on {rows // 0.1 / 10:.1f} effective {unit}s"
            yield Breach("min_effective_rows", finding, way_out)


RULES = tuple(name for name in Policy.model_fields if name not in ("version", "publish_effect"))


def is_looser(rule: str, value: str) -> bool:
    """Whether one of `Policy.changes` allows more than the default does."""
    if not rule.startswith(("min_", "max_")):
        return False  # the default lists allow everything
    return bool((float(value) < getattr(Policy(), rule)) == rule.startswith("min_"))


TEMPLATE = """\
# This site's own rules. No study can loosen them; `securefed waive` lifts one for one study.
# The values shown are the defaults.
version = 1

# min_rows = 10                # complete rows
# max_parameter_share = 0.3334 # a model's terms, as a share of the rows: a third
# min_cell = 3                 # rows in any arm, outcome class, level or term that has some
# max_term_share = 0.9         # one row's share of a term's sum of squares
# max_leverage = 0.99          # the same for any combination of terms
# max_row_share = 0.5          # one row's share of the weights, each round
# min_effective_rows = 3       # effective sample size of the weights, each round
# max_rounds = 60
# min_sites = 2
# protocols = ["sealed", "paillier", "envelope"]
# columns = ["age", "sex"]     # if given, a study may use only these
# min_cohort_difference = 5    # rows by which a cohort differs from an earlier one, if at all
# min_roster_difference = 2    # sites by which a roster differs from an earlier one, if at all
# publish_effect = false       # show this site's own effect and SE to every party
"""
