"""A first study file, drafted from one site's data."""

import json
import re
import tomllib
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import accumulate

from securefed.data.cleaning.numbers import readings
from securefed.data.cleaning.type_inference import TypeInference
from securefed.data.readers.sources import Source, label_of, mapping_for, open_table, reading
from securefed.data.readers.table import Wanted
from securefed.errors import DataError, StudyError
from securefed.study.plan import Study
from securefed.study.pooled_table import looks_categorical, table_advice
from securefed.study.text import TRUTH, level_key, name_key, printable, quote, suggestion

_MOST_LEVELS = 30
_MOST_TERMS = 100
_PERSONAL = re.compile(
    r"\b(id|ids|key|mrn|ssn|nhs|name|firstname|lastname|surname|initials|address|street|phone|email"
    r"|postcode|zip|dob|birthdate|date|notes?|comments?|remarks?|text|unnamed|rownames|index)\b"
    r"|^(patient|subject|pat|subj|usubj|record|case|encounter|row) ?(id|no|nr|num|number)?$"
)
_PERSONAL_VALUE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}|@|\d{6}|.{41}")
_TREATMENT = re.compile(
    r"treat|\b(trt|tx|rx|arm|w|med|meds)\b|expos|drug|therap|interven|medic|vaccin|aspirin|statin"
)
_GROUP = re.compile(r"^(group|grp|allocation)$")
_OUTCOME = re.compile(
    r"outcome|\b(y|died|dead)\b|death|mortal|event|disease|respon|readmi|relapse|recover"
)
_CONTROL = re.compile(
    r"placebo|control|untreated|unexposed|usual|standard|alive|surviv|\bno[tn]?\b"
)
_FOLLOW_UP = re.compile(r"^(days|months|time|futime)$|follow ?up|surv")


@dataclass(eq=False)
class _Column:
    name: str
    numeric: bool
    filled: int = 0
    values: Counter[str] = field(default_factory=Counter)  # complete only while they are few
    counting: bool = False  # 1, 2, 3, ..., as row numbers are

    @property
    def levels(self) -> list[str]:
        spellings = {level_key(word): word for word, _ in reversed(self.values.most_common())}
        return sorted(spellings.values())

    @property
    def binary(self) -> bool:
        return len(self.levels) == 2

    @property
    def flag(self) -> bool:
        return {TRUTH.get(level_key(level)) for level in self.levels} == {0, 1}

    @property
    def usable(self) -> bool:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        levels = self.levels
        if "`" in self.name or not self.name.isprintable() or len(levels) < 2 or self.counting:
            return False
        if self.flag:
            return self.name != "Intercept"
        if _PERSONAL.search(name_key(spaced)) or self.name == "Intercept":
            return False
        repeated = len(levels) <= min(_MOST_LEVELS, self.filled / 3)
        return self.numeric or (repeated and not any(map(_PERSONAL_VALUE.search, levels)))

    @property
    def term(self) -> str:
        return self.name if self.name.isidentifier() else f"`{self.name}`"


def draft_study(data: Source, *, treatment: str | None = None, outcome: str | None = None) -> str:
    """The text of a study file. It names no value of a column that looks personal.

    The `treatment` and `outcome` columns are guessed unless they are given.
    """
    columns = _profile(data)
    with reading(label_of(data)):
        given = _find(columns, treatment), _find(columns, outcome)
        if given[0] and (given[0] is given[1] or len(given[0].levels) > 2):
            raise DataError(
                f"The treatment {quote(given[0].name)} must have two values, and be another "
                "column than the outcome."
            )
    roles = _guess([column for column in columns if column.usable], *given)
    advice = "The treatment and the outcome are guesses: check them."
    text = _write(columns, *roles, _precision(columns, _write(columns, *roles, None)))
    return f"# A draft. {'Check it.' if all(given) else advice}\n{text}"


def _precision(columns: list[_Column], draft: str) -> float | None:
    few_valued = {
        c.name: len(c.levels) for c in columns if looks_categorical(len(c.levels), c.filled)
    }
    try:
        advice = table_advice(Study(**tomllib.loads(draft)), few_valued)
    except StudyError:  # a draft that its author has yet to complete
        return None
    return advice.precision if advice else None


def _find(columns: list[_Column], name: str | None) -> _Column | None:
    if name is None:
        return None
    by_name = {name_key(each.name): each for each in columns} | {c.name: c for c in columns}
    if column := by_name.get(name) or by_name.get(name_key(name)):
        return column
    hint = suggestion(name, [each.name for each in columns])
    raise DataError(f"It has no column {quote(name)}.{hint}")


def _write(
    columns: list[_Column],
    treatment: _Column | None,
    outcome: _Column | None,
    precision: float | None,
) -> str:
    others = [each for each in columns if each.usable and each not in (treatment, outcome)]
    others = [column for column in others if not _FOLLOW_UP.search(name_key(column.name))]
    widths = accumulate(1 if column.numeric else len(column.levels) for column in others)
    covariates = [each for each, width in zip(others, widths, strict=True) if width <= _MOST_TERMS]
    terms = [column.term for column in covariates]
    arm = treatment.term if treatment else "TREATMENT"
    formula = f"{outcome.term if outcome else 'OUTCOME'} ~ {' + '.join([arm, *terms])}"
    unsure = "" if treatment and outcome else "# "
    lines = [
        *["# They could not both be guessed: complete the next lines and remove their #."]
        * bool(unsure),
        'name = "my-study"',
        f"{unsure}treatment = {_toml(treatment.name if treatment else arm)}",
        "",
        "# Keep only covariates that were measured before the treatment.",
        f"{unsure}outcome = {_toml(formula)}",
        f"{unsure}propensity = {_toml(arm + ' ~ ' + (' + '.join(terms) or '1'))}",
    ]
    if left := [
        column.name for column in columns if column not in (treatment, outcome, *covariates)
    ]:
        lines.append(
            printable(
                f"# Left out (personal, text, follow-up, constant or too many): {', '.join(left)}"
            )
        )
    family = "binomial" if outcome is None or outcome.binary else "gaussian"
    lines += [
        "",
        f'family = "{family}"  # binomial, gaussian, poisson, gamma or cox',
        'estimator = "ipw-mle"  # or mle, aipw, ipw, outcome-regression',
        'estimand = "ate"  # or att (the treated), atc (the untreated), ato (overlap weights)',
        'protocol = "sealed"  # or sealed-envelope, paillier, envelope',
        *[
            "# The terms are few and categorical, so finer results would give away the pooled "
            "table.",
            f"precision = {precision}  # in standard errors",
        ]
        * bool(precision),
        '# site_specific = ["Intercept"]  # each site keeps its own baseline',
        "# diagnostics = true  # pooled baseline table, balance and overlap",
        "",
        "# These levels come from this site's data, and every party will read this file. Check",
        "# that none gives a patient away, and add those that only other sites have.",
        "# The first is the reference. Declare a factor that is coded in numbers here too.",
        "[levels]",
    ]
    for column, meaning in ((treatment, "treated"), (outcome, "that the outcome occurred")):
        if column and column.binary and not column.flag:
            levels = sorted(column.levels, key=lambda level: not _CONTROL.search(name_key(level)))
            lines.append(f"{_entry(column, levels)}  # check: the second means {meaning}")
    lines += [_entry(column, column.levels) for column in covariates if not column.numeric]
    return "\n".join(lines) + "\n"


def _guess(
    columns: list[_Column], treatment: _Column | None, outcome: _Column | None
) -> tuple[_Column | None, _Column | None]:
    """Whichever is not given, by name or else by place."""
    pairs = [column for column in columns if column.binary]
    treatment = treatment or _named(pairs, _TREATMENT, outcome) or _named(pairs, _GROUP, outcome)
    outcomes = [each for each in columns if (each.numeric or each.binary) and each is not treatment]
    # A table tends to start or to end with its outcome.
    ends = sorted(outcomes[:1] + outcomes[-1:], key=lambda column: not column.flag)
    outcome = outcome or _named(pairs, _OUTCOME, treatment)
    outcome = outcome or _named(outcomes, _OUTCOME, treatment) or next(iter(ends), None)
    flags = (column for column in pairs if column.flag and column is not outcome)
    return treatment or next(flags, None), outcome


def _named(columns: list[_Column], hint: re.Pattern[str], taken: _Column | None) -> _Column | None:
    named = [each for each in columns if each is not taken and hint.search(name_key(each.name))]
    return min(named, key=lambda each: "prior" in name_key(each.name), default=None)


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _entry(column: _Column, levels: list[str]) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_]+", column.name)
    return f"{column.name if bare else _toml(column.name)} = {_toml(levels)}"


def _profile(source: Source) -> list[_Column]:
    mapping = mapping_for(source, None)
    with reading(label_of(source)):
        table = open_table(source, Wanted(None, mapping))
        types = TypeInference(table, mapping)
        columns = [_Column(n, types.look(n) not in ("words", "answers")) for n in table.found]
        for number, piece in enumerate(table.pieces):
            for column in columns:
                if len(column.values) > 3 * _MOST_LEVELS:
                    continue
                rule = types.rule(column.name)
                rule = types.labelled(rule if column.numeric else replace(rule, kind="words"))
                counts = types.tally(piece.columns[column.name], rule)
                column.values += counts
                column.filled += counts.total()
                if not number and len(counts) == len(piece.rows) > 9:
                    column.counting = _ascending(list(counts))
        if not any(column.filled for column in columns):
            raise DataError("It has no rows of data.")
    for column in columns:
        # Dates and amounts with units are kept out of factors, but are not numbers either.
        numbers = sum(count for value, count in column.values.items() if readings(value))
        column.numeric = column.numeric and (column.flag or 2 * numbers >= column.filled)
    return columns


def _ascending(values: list[str]) -> bool:
    whole = all(map(str.isdecimal, values))
    return whole and list(map(float, values)) == sorted(map(float, values))
