"""Compiles a checked plan to the `Spec` that the statistics read."""

from dataclasses import replace

from securefed.errors import StudyError
from securefed.protocol_names import SEALED
from securefed.stats.cover.settings import FEWEST_SITES, Census
from securefed.stats.spec import LOCK_VERSION, Covariate, Spec, Term
from securefed.study.formula.layout import DesignColumn
from securefed.study.models import Models
from securefed.study.plan import Study
from securefed.study.roster import Roster
from securefed.study.schema import MODELS, Plan
from securefed.study.text import listing
from securefed.study.validation import check_selections


def specify(study: Study, version: int = LOCK_VERSION) -> Spec:
    """The terms of the models, from the plan alone. A column without levels is a number."""
    models = Models(study)
    if undeclared := sorted(models.factors - study.levels.keys()):
        raise StudyError(f"Declare the levels of {listing(undeclared)} under [levels].")
    check_selections(models, settled=True)
    covariates = [
        Covariate(column, level)
        for column in (models.covariates if study.diagnostics else ())
        for level in study.levels.get(column, [None])
    ]
    designs = {model: _terms(models, model) for model in MODELS}
    pooled = {c for ts in designs.values() for t in ts if not t.site_specific for c in t.columns}
    # Each level of the cluster column is one cluster; a term in it is judged as a term.
    factors = sorted(pooled & study.levels.keys() - models.binary.keys() - {study.cluster})
    return Spec(
        treatment=study.treatment,
        response=models.response.column or models.response.name,
        designs=designs,
        covariates=tuple(covariates),
        version=version,
        event=models.event,
        levels=tuple((column, level) for column in factors for level in study.levels[column]),
        **vars(models.choices),
    )


def _terms(models: Models, model: str) -> tuple[Term, ...]:
    if model not in models.fitted:
        return ()
    study = models.study
    flags = zip(
        models.layout(model),
        models.selected(study.site_specific, model),
        models.selected(study.stability, model),
        strict=True,
    )
    return tuple(
        _term(study, column, site_specific, tested) for column, site_specific, tested in flags
    )


def _term(study: Plan, column: DesignColumn, site_specific: bool, tested: bool) -> Term:
    factors = [
        (variable.name, variable.column, study.levels[variable.column][at])
        for variable, at in column.parts
        if variable.column and variable.column in study.levels and at is not None
    ]
    return Term(
        column.name,
        column.group,
        site_specific,
        tested,
        study.treatment in column.columns,
        tuple(sorted(column.columns)),
        levels=tuple((name, level) for _, name, level in factors),
        contrasts=tuple(
            name for label, name, level in factors if f"{label}[T.{level}]" in column.name
        ),
    )


def with_census(study: Study, spec: Spec, roster: Roster | None) -> Spec:
    """As the plan runs between parties. Without a roster, there are taken to be enough sites."""
    if spec.version == 1:
        return spec
    sites = len(roster.sites) if roster else FEWEST_SITES
    # A site that sees the totals can subtract its own sums.
    subtracts = bool(roster and roster.sees_totals(study.protocol) in roster.sites)
    cover = study.cover.thresholds() if sites >= FEWEST_SITES else None
    return replace(
        spec, census=Census(sites, min(sites, 2 + subtracts), study.protocol not in SEALED, cover)
    )
