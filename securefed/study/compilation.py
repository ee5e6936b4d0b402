"""Compiles a checked plan to the `Spec` that the statistics read."""

from securefed.errors import StudyError
from securefed.stats.spec import LOCK_VERSION, Covariate, Spec, Term
from securefed.study.models import Models
from securefed.study.plan import Study
from securefed.study.schema import MODELS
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
    return Spec(
        treatment=study.treatment,
        response=models.response.column or models.response.name,
        designs={model: _terms(models, model) for model in MODELS},
        covariates=tuple(covariates),
        version=version,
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
        Term(column.name, column.group, site_specific, tested, study.treatment in column.columns)
        for column, site_specific, tested in flags
    )
