"""A plan in plain words, for the person who approves it."""

from collections.abc import Iterator
from typing import Any

from securefed.protocol_names import PAILLIER
from securefed.stats.options import ESTIMANDS, FITS, VARIANCES, adjustments, in_words
from securefed.study.models import Models, entries, plan_at_site
from securefed.study.schema import MODELS, Plan
from securefed.study.text import printable, spell

_UNSEEN = (
    "No single party sees the totals over all sites; any two of the coordinator, the key holder "
    "and the witness could, if they colluded."
)
_PROTOCOLS = {
    "sealed": f"Sites send masked, encrypted sums. {_UNSEEN}",
    "sealed-envelope": f"Sites send masked sums. {_UNSEEN}",
    "paillier": "Sites send masked, encrypted sums. The key holder sees the totals over all sites.",
    "envelope": "Sites send masked sums. The coordinator sees the totals over all sites.",
}
_RELEASES = {
    "model": "the estimates, their variances and the number of rows over all sites",
    "effect": "every shared coefficient, the effect's variance alone, and the total number of rows",
}


def describe(study: Plan) -> list[str]:
    """One line for each thing that the plan settles. Safe to print on a terminal."""
    models = Models(study)
    lines = [*_question(models), *_method(models), *_data(models), *_disclosure(study)]
    return [printable(line) for line in lines]


def _coding(study: Plan, column: str, one: str) -> str:
    if column not in study.levels:
        return f"{column} (1 or yes means {one})"
    other, chosen = study.levels[column]
    return f"{column} ({chosen!r} means {one}, {other!r} does not)"


def _learner(learner: Any) -> str:
    named = isinstance(learner, str) and learner != "custom"
    return str(learner) if named else "one that the site supplies in Python"


def _question(models: Models) -> Iterator[str]:
    study = models.study
    yield f"Study: {study.name}"
    yield f"Treatment: {_coding(study, study.treatment, 'treated')}"
    if (column := models.response.column) in models.binary:
        yield f"Outcome: {_coding(study, column, 'that it occurred')}"
    else:
        yield f"Outcome: {models.response.name}"
    if models.event:
        yield f"Event: {_coding(study, models.event, 'that it occurred')}"
    if "outcome" in models.fitted:
        kind = in_words(models.family.approval, models.choices)
        yield f"Outcome model ({kind}): {spell(study.outcome)}"
    if models.offset:
        yield f"Offset: {study.offset}"
    if "propensity" in models.fitted:
        yield f"Propensity model (logistic): {spell(study.propensity)}"
    elif models.known_propensity is not None:
        yield f"Known propensity: {models.known_propensity}"


def _method(models: Models) -> Iterator[str]:
    study = models.study
    choices = models.choices
    yield f"Effect ({study.estimator}): {in_words(models.estimator.approval, choices)}"
    if models.has_population:
        whom = in_words(ESTIMANDS[study.estimand].approval, choices)
        by_size = ", with sites weighted by their size" * (study.att_weighting == "size")
        yield f"Population ({study.estimand}): {whom}{by_size}"
    yield from filter(None, (in_words(each.approval, choices) for each in adjustments(choices)))
    yield f"Fit ({study.fit}): {in_words(FITS[study.fit].approval, choices)}"
    variance = in_words(VARIANCES[study.variance].approval, choices)
    yield f"Standard errors ({study.variance}): {variance}"
    for model in MODELS:
        if (learner := getattr(study, f"{model}_learner")) is not None:
            yield f"Learner for the {model}: {_learner(learner)}, in {study.folds} folds"
    for selection, what in (
        (study.site_specific, "Each site keeps its own coefficient for"),
        (study.stability, "Tested for equality across sites"),
    ):
        for model in models.fitted:
            if terms := [entry for entry in entries(selection, model) if models.has(model, entry)]:
                yield f"{what}, in the {model} model: {', '.join(terms)}"
    for name, table in study.sites.items():
        for key, value in table:
            if value is not None and key.endswith("learner"):
                yield f"At {name}, {key} is {_learner(value)}, in {study.folds} folds"
            elif value is not None:
                yield f"At {name}, {key} is {spell(value)}"


def _data(models: Models) -> Iterator[str]:
    study = models.study
    used = dict.fromkeys(models.columns)
    yield f"Columns used: {', '.join(used)}. A row that lacks a value in one is left out."
    for name in study.sites:
        own = Models(plan_at_site(study, name)).columns
        used |= dict.fromkeys(own)
        if own != models.columns:
            yield f"Columns used at {name}: {', '.join(own)}"
    for column in used:
        if column in study.levels and column not in models.binary:
            reference, *others = map(repr, study.levels[column])
            yield f"Levels of {column}: {reference} (the reference), {', '.join(others)}"
        if column in study.ranges:
            low, high = map(spell, study.ranges[column])
            yield f"Allowed values of {column}: {low} to {high}"


def _disclosure(study: Plan) -> Iterator[str]:
    keys = f", {study.key_bits}-bit keys" * (study.protocol in PAILLIER)
    yield f"Protocol ({study.protocol}{keys}): {_PROTOCOLS[study.protocol]}"
    yield f"Every party learns ({study.release}): {_RELEASES[study.release]}"
    if changed := study.cover.model_dump(exclude_defaults=True):
        limits = ", ".join(f"{rule} = {spell(value)}" for rule, value in changed.items())
        yield f"Thresholds of pooled cover that differ from the defaults: {limits}"
    if study.precision:
        yield f"Precision: estimates are rounded to {spell(study.precision)} standard errors."
    if study.diagnostics:
        yield (
            "Diagnostics are on: every party also learns, over all sites, each covariate's summary "
            "by arm, its balance, and the overlap of the propensities."
        )
    else:
        yield "Diagnostics are off."
