"""The tables that the summary and the page both show, as text."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from securefed.report.diagnostics import is_unbalanced
from securefed.report.inference import Effect, Ratio, effect_is_coefficient, exponentiate, wald
from securefed.report.stability import by_model, own_terms
from securefed.report.wording import (
    MISSING,
    average_name,
    counted,
    effect_name,
    interval,
    number,
    p_value,
    sentence_case,
    significant,
    why_no_variances,
)
from securefed.stats.estimates import Balance
from securefed.stats.options import adjustments, in_words
from securefed.stats.spec import INTERCEPT
from securefed.study.models import Models
from securefed.study.schema import MODELS

if TYPE_CHECKING:
    from securefed.report.content import ResultContent
    from securefed.study.plan import Study

Row = tuple[str, ...]
_MEASURES = ("Estimate", "SE", "95% CI", "p")


@dataclass(frozen=True)
class Table:
    """The first cell of each row names it. A table with no rows is not shown."""

    title: str
    header: Row = ()
    rows: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()


def _row(label: str, value: Effect | Ratio, *, tested: bool = True) -> Row:
    se = number(value.se) if isinstance(value, Effect) else ""
    return (label, number(value.estimate), se, interval(value), p_value(value.p) if tested else "")


def site_specific(study: Study) -> str:
    """The site-specific terms of the models that are fitted, in words."""
    return by_model({model: own_terms(study, model) for model in Models(study).fitted})


def learners(study: Study) -> str:
    keys = study.to_dict()
    named = {model: keys[f"{model}_learner"] for model in MODELS}
    return by_model({model: [name] for model, name in named.items() if name})


def holds_every_site(result: ResultContent) -> bool:
    return set(result.local) == set(result.sites)


def sample_in_words(result: ResultContent) -> str:
    sites = counted(len(result.sites), "site")
    if result.clusters is None:
        return f"{counted(result.n, 'patient')} at {sites}"
    return f"{counted(result.n, 'row')} in {counted(result.clusters, 'cluster')} at {sites}"


def _if_released(result: ResultContent, count: int | None) -> str:
    if count is not None:
        return f"{count:,} of those analysed"
    if result.study.diagnostics:
        return "not released (a count is withheld if it would give away a small one)"
    return "counted only with diagnostics = true"


def plan(result: ResultContent) -> Table:
    study, gap, models = result.study, result.estimates.gap, Models(result.study)
    link = f"{study.ties} ties" if models.family.is_survival else f"{study.link} link"
    estimand = f", {study.estimand.upper()}" if models.has_population else ""
    dropped = None
    if result.dropped is not None:
        where = "" if holds_every_site(result) else f" at {', '.join(result.local)}"
        dropped = f"{result.dropped:,}{where}{' (missing values)' if result.dropped else ''}"
    lines = {
        "Outcome": study.outcome if "outcome" in models.fitted else models.response.name,
        "Event": models.event,
        "Coding": "; ".join(
            f"{column} is {study.levels[column][1]!r} against {study.levels[column][0]!r}"
            for column in reversed(models.binary)
            if column in study.levels
        ),
        "Offset": models.offset and study.offset,
        "Family": f"{study.family}, {link}" if "outcome" in models.fitted else study.family,
        "Propensity": "propensity" in models.fitted and study.propensity,
        "Known propensity": models.known_propensity,
        **{a.label: in_words(a.summary, models.choices) for a in adjustments(models.choices)},
        "Learners": learners(study),
        "Own models at": ", ".join(study.sites),
        "Site-specific": site_specific(study),
        "Estimator": f"{study.estimator}{estimand}",
        "Fit": f"{study.fit}, {counted(result.rounds, 'round')}",
        "One-shot gap": gap is not None and f"about {gap:.2f} SE from the pooled fit",
        "Variance": study.variance,
        "Precision": study.precision and f"rounded to {study.precision:g} SE",
        "Protocol": study.protocol,
        "Sites": f"{len(result.sites)}: {', '.join(result.sites)}",
        "Rows analysed": f"{result.n:,}",
        "Clusters": result.clusters and f"{result.clusters:,}",
        "Rows clipped": models.weighted and study.clip and _if_released(result, result.clipped),
        "Rows trimmed": study.trim and _if_released(result, result.trimmed),
        "Rows dropped": dropped or "known to each site alone",
    }
    return Table("Study", rows=tuple((key, str(value)) for key, value in lines.items() if value))


def effect_caveat(result: ResultContent) -> str | None:
    """With an interaction, the treatment's coefficient is not its effect on everyone."""
    treatment = result.study.treatment
    others = dict.fromkeys(
        column.group
        for column in Models(result.study).layout("outcome")
        if treatment in column.columns and column.name != treatment
    )
    if not others or not effect_is_coefficient(result.study):
        return None
    return (
        f"The treatment also appears in {', '.join(others)}, so its coefficient is the effect "
        "only where the covariates in those terms are zero or at their reference level."
    )


def effects(result: ResultContent) -> Table:
    study, risks, e_value = result.study, result.risks, result.e_value
    rows = [_row(sentence_case(effect_name(study)), result.effect)]
    notes = [caveat] if (caveat := effect_caveat(result)) else []
    if result.ratio:
        rows.append(_row(sentence_case(result.ratio.name), result.ratio))
    if result.average_effect and effect_is_coefficient(study):
        rows.append(_row(sentence_case(average_name(study)), result.average_effect))
    if risks:
        rows.append(_row("Risk if treated", risks.treated, tested=False))
        rows.append(_row("Risk if untreated", risks.untreated, tested=False))
        if risks.ratio:
            rows.append(_row("Marginal risk ratio", risks.ratio))
        else:
            notes.append("There is no risk ratio, since an estimated risk is not positive.")
    if e_value:
        limit = f", and {significant(e_value.limit)} for the confidence limit nearer to no effect"
        notes.append(
            f"E-value: {significant(e_value.estimate)} for the estimate"
            f"{'' if math.isnan(e_value.limit) else limit} (from the {e_value.basis})."
        )
    return Table(f"Effect of {study.treatment}", ("", *_MEASURES), tuple(rows), tuple(notes))


def coefficients(result: ResultContent) -> Table:
    terms = [wald(term) for term in result.estimates.coefficients]
    header: Row = ("Term", *_MEASURES)
    rows = [_row(term.name, term) for term in terms]
    if ratio := result.ratio:
        header += (sentence_case(ratio.name),)
        rows = [
            (*row, "" if term.name == INTERCEPT else number(exponentiate(term, "").estimate))
            for row, term in zip(rows, terms, strict=True)
        ]
    notes = (why_no_variances(result.study),) if result.study.release == "effect" else ()
    return Table("Outcome model", header, tuple(rows), notes)


def propensity(result: ResultContent) -> Table:
    rows = tuple((term.name, number(term.estimate)) for term in result.estimates.propensity)
    return Table("Propensity model", ("Term", "Estimate"), rows)


def stability(result: ResultContent) -> Table:
    title, report = "Stability across sites", result.stability
    if report is None:
        return Table(title)
    rows = tuple(
        (
            f"{test.model}: {test.term or 'all tested terms'}",
            MISSING if math.isnan(test.statistic) else f"{max(test.statistic, 0):.2f}",
            str(test.df),
            p_value(test.p),
            p_value(test.p_holm) if test.term else "",
        )
        for test in report.tests
    )
    return Table(title, ("Term", "Chi-squared", "df", "p", "Holm p"), rows, report.guidance)


def _arm_cell(line: Balance, arm: int) -> str:
    if line.mean is None:
        return MISSING
    if line.is_level:
        return f"{line.mean[arm]:.1%}"
    return f"{significant(line.mean[arm])} ({significant(line.sd[arm] if line.sd else None)})"


def baseline(result: ResultContent) -> Table:
    title, given = "Baseline by arm", result.estimates.diagnostics
    if given is None:
        return Table(title)
    weighted = given.effective_n is not None
    width = 5 if weighted else 4
    rows: list[Row] = [
        ("Rows" if result.clusters else "Patients", f"{given.n[0]:,}", f"{given.n[1]:,}", "", "")
    ]
    if given.effective_n:
        rows.append(("Effective size", *(f"{n:,.1f}" for n in given.effective_n), "", ""))
    for line in given.balance:
        before, after = (
            MISSING if smd is None else f"{smd:z.3f}" for smd in (line.smd_before, line.smd_after)
        )
        marked = f"* {after}" if is_unbalanced(line) else after
        rows.append((line.name, _arm_cell(line, 0), _arm_cell(line, 1), before, marked))
    kind = "Sampling-weighted" if result.study.weights else "Unweighted"
    notes = [f"{kind} mean (SD) or percentage. SMD is the standardised mean difference."]
    if any(map(is_unbalanced, given.balance)):
        notes[0] += " * marks one over 0.1."
    if result.study.trim:
        notes[0] += " Trimmed rows are left out of every column."
    if any(MISSING in row[:width] for row in rows):
        notes[0] += " A dash is withheld for a small count, or not defined."
    if given.equipoise is not None:
        notes.append(
            f"Equipoise: {given.equipoise:.1%} of patients have a preference score from 0.3 to 0.7."
        )
    header = ("", "Treated", "Untreated", "SMD", "Weighted SMD")
    return Table(title, header[:width], tuple(row[:width] for row in rows), tuple(notes))


def site_effects(result: ResultContent) -> list[tuple[str, Effect | None, bool]]:
    """Each site whose own effect this machine could know, and whether the site published it."""
    known = {name: site.effect for name, site in result.local.items()}
    known |= {name: wald(effect) for name, effect in result.published.items()}
    return [(name, known[name], name in result.published) for name in result.sites if name in known]


def sites(result: ResultContent) -> Table:
    title, ratio, known = "Effect by site", result.ratio, site_effects(result)
    if not any(effect for _, effect, _ in known):
        return Table(title)

    def cells(effect: Effect | None) -> Row:
        if effect is None:
            return (MISSING, MISSING)
        shown = exponentiate(effect, ratio.name) if ratio else effect
        return (number(shown.estimate), interval(shown))

    rows = [(name, *cells(effect), "yes" if shared else "no") for name, effect, shared in known]
    measure = sentence_case(ratio.name if ratio else effect_name(result.study))
    unknown = any(effect is None for _, effect, _ in known)
    return Table(
        title,
        ("Site", measure, "95% CI", "Shared"),
        (*rows, ("Federated", *cells(result.effect), "")),
        ("A dash: there is no estimate from that site's rows alone.",) if unknown else (),
    )


def own_coefficients(result: ResultContent) -> Table:
    rows = tuple(
        _row(f"{name}, {model}: {term.name}", term)
        for name, site in result.local.items()
        for model, terms in site.coefficients.items()
        for term in terms
    )
    return Table("Site-specific coefficients (not shared)", ("Term", *_MEASURES), rows)
