"""What the statistics need to know of a plan."""

from securefed.errors import StudyError
from securefed.stats.spec import Covariate, Spec, Term
from securefed.study.models import Models
from securefed.study.plan import Study
from securefed.study.text import listing
from securefed.study.validation import check_selections


def columns_used(study: Study) -> tuple[str, ...]:
    """The columns that a site needs, and in which a missing value drops the row."""
    return Models(study).columns


def specify(study: Study) -> Spec:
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
    return Spec(
        treatment=study.treatment,
        response=models.response.column or models.response.name,
        outcome=_terms(models, "outcome"),
        propensity=_terms(models, "propensity"),
        family=study.family,
        link=study.link,
        estimator=study.estimator,
        estimand=study.estimand,
        fit=study.fit,
        variance=study.variance,
        release=study.release,
        ties=study.ties,
        att_weighting=study.att_weighting,
        clip=study.clip,
        diagnostics=study.diagnostics,
        covariates=tuple(covariates),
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
        Term(column.name, column.group, own, tested, study.treatment in column.columns)
        for column, own, tested in flags
    )
