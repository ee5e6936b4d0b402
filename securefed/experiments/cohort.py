"""One site's design rows, as the comparison resamples them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from securefed.algebra import Array, Bits
from securefed.data import Source, prepare_all
from securefed.errors import DataError, StudyError
from securefed.stats.rows import Block
from securefed.stats.spec import Index, Spec, Term
from securefed.study.models import Models
from securefed.study.plan import Study
from securefed.study.schema import MODELS
from securefed.study.text import PLAIN_NUMBER, listing, quote, suggestion


class Cohort:
    """`restricted` shares every term; `unrestricted` has the site-specific ones."""

    def __init__(self, study: Study, source: Source, shift: Sequence[str]) -> None:
        covariates = Models(study).covariates
        for name in shift:
            if name not in covariates:
                raise StudyError(
                    f"shift: {quote(name)} is not among the covariates of the study's models "
                    f"({listing(covariates) or 'none'}).{suggestion(name, covariates)}"
                )
        # With diagnostics a block also carries the covariates themselves.
        study, sites = prepare_all(study.replace(diagnostics=True), {"cohort": source})
        data = sites["cohort"]
        block = data.rows.whole()
        self.label, self.n, self.dropped = data.label, data.n, data.dropped
        self.warnings = list(data.warnings)
        self.shifted = {name: _values(name, data.spec, block, data.label) for name in shift}

        terms = {model: _terms(study, data.spec, model, shift) for model in MODELS[::-1]}
        designs, survival = {}, Models(study).family.is_survival
        for model, given in terms.items():
            design = block.models[model].design
            used = _independent(design, given, stratified=survival and model == "outcome")
            designs[model] = tuple(compress(given, used))
            block = block.with_model(model, design=design[:, used])
        kept = {term for each in designs.values() for term in each}
        if absent := dict.fromkeys(t.name for m in MODELS for t in terms[m] if t not in kept):
            self.warnings.append(
                "These terms were left out, since in this cohort they are zero or follow from "
                f"the others: {listing(absent)}."
            )
        self._block = replace(block, covariates=None)
        plain = replace(data.spec, diagnostics=False, covariates=())
        self.unrestricted = plain.with_terms(**designs)
        self.restricted = plain.with_terms(**{m: _shared(each) for m, each in designs.items()})

    def take(self, rows: Index) -> Block:
        block = self._block[rows]
        for name, model in block.models.items():
            block = block.with_model(name, design=np.asfortranarray(model.design))
        return block


def _shared(terms: Sequence[Term]) -> tuple[Term, ...]:
    return tuple(replace(term, site_specific=False) for term in terms)


def _values(name: str, spec: Spec, block: Block, label: str) -> Array:
    """A factor is ordered by size if its levels are numbers, and otherwise as they are listed."""
    assert block.covariates is not None
    lines = block.covariates[:, [line.column == name for line in spec.covariates]]
    if np.isnan(lines).any():
        raise DataError(f"{label}: {quote(name)} is not recorded here. Shift another column.")
    levels = [line.level for line in spec.covariates if line.column == name and line.level]
    if not levels:
        return lines[:, 0]
    numeric = all(map(PLAIN_NUMBER.fullmatch, levels))
    return lines @ np.array(levels if numeric else range(len(levels)), dtype=np.float64)


def _terms(study: Study, spec: Spec, model: str, shift: Sequence[str]) -> tuple[Term, ...]:
    """Unless the study names site-specific terms, they are those of the shifted columns."""
    terms = spec.terms(model)
    if not terms or any(term.site_specific for name in MODELS for term in spec.terms(name)):
        return terms
    # A site's own interaction with the treatment would change what the shared effect means.
    return tuple(
        replace(
            term, site_specific=not (column.columns.isdisjoint(shift) or term.involves_treatment)
        )
        for term, column in zip(terms, Models(study).layout(model), strict=True)
    )


def _independent(design: Array, terms: Sequence[Term], *, stratified: bool) -> Bits:
    """Which terms to keep: a plan made for all sites has levels that one cohort lacks."""
    # R has the design's lengths and angles in far fewer rows.
    with_constant = np.column_stack([np.ones(len(design)), design])
    columns = np.transpose(np.linalg.qr(with_constant, mode="r"))
    basis = columns[: int(stratified)] / np.linalg.norm(columns[0])
    kept = np.array([term.involves_treatment for term in terms], dtype=bool)
    for at in np.flatnonzero(~kept):
        rest = column = columns[at + 1]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - basis @ rest @ basis
        if (size := np.linalg.norm(rest)) > 1e-11 * np.linalg.norm(column):
            kept[at], basis = True, np.vstack([basis, rest / size])
    return kept
