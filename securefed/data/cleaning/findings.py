"""What cleaning met in a table, gathered over all its pieces so that it is told at once."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from securefed.study.text import quote

_EXAMPLES = 5


class Issue(NamedTuple):
    what: str
    remedy: str
    column: str = ""
    kind: str = "error"  # or "warning", or "yes-no": an error unless the column is all 0 and 1


@dataclass
class Findings:
    rows: int = 0
    kept: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    counts: Counter[Issue] = field(default_factory=Counter)
    examples: dict[Issue, dict[str, str]] = field(default_factory=dict)  # value: its first row
    spellings: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    marks: set[tuple[str, str]] = field(default_factory=set)  # column, decimal mark
    not_binary: set[str] = field(default_factory=set)

    def note(self, issue: Issue, count: int, examples: Iterable[tuple[str, str]]) -> None:
        self.counts[issue] += count
        shown = self.examples.setdefault(issue, {})
        for value, row in examples:
            if len(shown) >= _EXAMPLES:
                break
            shown.setdefault(value, row)

    def add(self, other: "Findings") -> None:
        self.rows += other.rows
        self.kept += other.kept
        self.missing += other.missing
        self.marks |= other.marks
        self.not_binary |= other.not_binary
        for column, spellings in other.spellings.items():
            self.spellings[column] += spellings
        for issue, count in other.counts.items():
            self.note(issue, count, other.examples[issue].items())

    def errors(self) -> list[str]:
        mixed = sorted(
            name for name, mark in self.marks if mark == "," and (name, ".") in self.marks
        )
        return [
            *(
                self._tell(issue)
                for issue in self.counts
                if issue.kind == "error"
                or (issue.kind == "yes-no" and issue.column in self.not_binary)
            ),
            *(
                f"Column {quote(name)} has decimal points in some rows and decimal commas in "
                'others. Set decimal = "." or "," in the mapping file to see which rows differ.'
                for name in mixed
            ),
        ]

    def warnings(self) -> list[str]:
        return [self._tell(issue) for issue in self.counts if issue.kind == "warning"]

    def _tell(self, issue: Issue) -> str:
        examples = self.examples[issue]
        shown = ", ".join(f"{quote(value)} in {row}" for value, row in examples.items())
        total = f" ({self.counts[issue]:,} rows in all)" * (self.counts[issue] > len(examples))
        return f"{issue.what}: {shown}{total}. {issue.remedy}"
