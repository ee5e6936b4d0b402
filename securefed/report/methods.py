"""The methods paragraph of a manuscript, written from the plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

from securefed.report.inference import effect_is_coefficient
from securefed.report.tables import holds_every_site, learners, sample_in_words, site_specific
from securefed.report.wording import counted
from securefed.stats.options import ESTIMANDS, FITS, VARIANCES, adjustments, in_words, pooling
from securefed.study.models import Models

if TYPE_CHECKING:
    from securefed.report.content import ResultContent
    from securefed.study.plan import Study

_XIONG = (
    "Xiong R, Koenecke A, Powell M, Shen Z, Vogelstein JT, Athey S. "
    "Federated causal inference in heterogeneous observational data. "
    "Statistics in Medicine 2023;42(24):4418–4439."
)
_VANDERWEELE = (
    "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: "
    "introducing the E-value. Annals of Internal Medicine 2017;167(4):268–274."
)


def references(result: ResultContent) -> list[str]:
    return [_XIONG, *([_VANDERWEELE] if result.e_value else [])]


def paragraph(result: ResultContent) -> str:
    study, models = result.study, Models(result.study)
    own = "" if study.fit == "local" else site_specific(study)
    sentences = [
        f"We studied the effect of {study.treatment} in {sample_in_words(result)} with securefed, "
        "which builds on the federated causal inference methods of Xiong et al. [1].",
        "Patients with a missing value in any analysis variable were excluded.",
        _estimator(models),
        _propensity(models),
        *(in_words(each.methods, models.choices) for each in adjustments(models.choices)),
        _bounded(result),
        own and f"These terms had a separate coefficient at each site: {own}.",
        _fit(study, models),
        _averaging(study, models),
        _gap(result.estimates.gap),
        _variance(models),
        *_margins(result),
        "Confidence intervals are 95% Wald intervals and p-values are two-sided.",
        *_checks(result),
        _protocol(result),
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def _estimator(models: Models) -> str:
    study, choices = models.study, models.choices
    offset = f", offset {study.offset}" if study.offset else ""
    event = f", event {models.event}" if models.event else ""
    model = f"{in_words(models.family.methods, choices)} ({study.outcome}{offset}{event})"
    if "outcome" in choices.learned:
        model = f"a learner ({study.outcome})"
    target = in_words(ESTIMANDS[study.estimand].methods, choices)
    return in_words(models.estimator.methods, choices).format(model=model, target=target)


def _propensity(models: Models) -> str:
    study = models.study
    if not models.weighted:
        return ""
    if study.known_propensity is not None:
        source = f"were taken as known ({study.known_propensity})"
    else:
        method = "a logistic regression" if study.propensity_learner is None else "a learner"
        source = f"came from {method} ({study.propensity})"
    return (
        f"Propensity scores {source}{'' if study.clip or study.trim else ' and were not clipped'}."
    )


def _bounded(result: ResultContent) -> str:
    counts = {"Clipping changed": result.clipped, "Trimming left out": result.trimmed}
    return "".join(f"{verb} {counted(n, 'row')}." for verb, n in counts.items() if n is not None)


def _fit(study: Study, models: Models) -> str:
    if not models.fitted:
        return ""
    text = in_words(FITS[study.fit].methods, models.choices)
    if named := learners(study):
        text += f" Learners were cross-fitted in {study.folds} folds: {named}."
    if study.sites:
        text += f" The plan gave separate specifications for {', '.join(study.sites)}."
    return text


def _averaging(study: Study, models: Models) -> str:
    """How the sites' effects were combined, where the effect is not simply that of all rows."""
    if effect_is_coefficient(study):
        ivw = "The sites' coefficients were combined by inverse covariance."
        return ivw if FITS[study.fit].is_local else ""
    weights = {
        "precision": "inverse variance",
        "size": "sample size",
        "population": ESTIMANDS[study.estimand].size,
    }.get(pooling(models.choices, bool(site_specific(study))))
    return f"The sites' effects were averaged, weighted by {weights}." if weights else ""


def _gap(gap: float | None) -> str:
    if gap is None:
        return ""
    return f"This one-shot effect was about {gap:.2f} standard errors from that of a pooled fit."


def _variance(models: Models) -> str:
    choices, fitted = models.choices, models.fitted
    subject = "Each site's standard errors" if FITS[choices.fit].is_local else "Standard errors"
    if not fitted or (models.estimator.effect_is_coefficient and "propensity" not in fitted):
        return f"{subject} are robust (sandwich) estimates."
    return f"{subject} {in_words(VARIANCES[choices.variance].methods, choices)}"


def _margins(result: ResultContent) -> list[str]:
    found = []
    if result.average_effect and effect_is_coefficient(result.study):
        found.append("Average effects were found by standardising the model's predictions.")
    if result.risks and result.risks.ratio:
        found.append("The marginal risk ratio's variance is by the delta method, on the log scale.")
    return found


def _checks(result: ResultContent) -> list[str]:
    found, checks = [], result.estimates.diagnostics
    if checks and checks.balance:
        when = " before and after weighting" if checks.effective_n else ""
        found.append(f"Covariate balance was assessed by standardised mean differences{when}.")
    if result.estimates.stability:
        found.append(
            "Equality of coefficients across sites was assessed by chi-squared tests, "
            "with Holm's adjustment over single terms."
        )
    if precision := result.study.precision:
        found.append(
            f"To limit disclosure, estimates were rounded to {precision:g} standard errors."
        )
    if result.e_value:
        found.append("Sensitivity to unmeasured confounding is reported as an E-value [2].")
    return found


def _protocol(result: ResultContent) -> str:
    study = result.study
    paillier = f"masked and encrypted with {study.key_bits}-bit Paillier keys"
    solved = (
        "the estimates were computed from their totals by three-party secure computation, in which "
        "no single party sees the totals"
    )
    how = {
        "sealed": f"{paillier}, and {solved}",
        "sealed-envelope": f"masked and split into secret shares, and {solved}",
        "paillier": f"{paillier}, and a key holder decrypted only their totals over all sites",
        "envelope": "masked so that the coordinator could recover only their totals over all sites",
    }[study.protocol]
    simulated = "All parties were simulated on one machine, which held the data of every site"
    setting = simulated if holds_every_site(result) else "No patient-level records were exchanged"
    return f"{setting}. Each site's summary statistics were {how}."
