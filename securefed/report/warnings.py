"""The warnings that every party sees: a code that is stored, and words that may change."""

from collections.abc import Callable

from securefed.report.diagnostics import LARGEST_DIFFERENCE, LEAST_EQUIPOISE, is_unbalanced
from securefed.stats.estimates import Estimates
from securefed.stats.outputs.clusters import FEW_CLUSTERS, FEW_IN_AN_ARM
from securefed.study.plan import Study


def _far_from_pooled(study: Study, estimates: Estimates) -> str:
    return (
        f"The one-shot effect is about {estimates.gap or 0:.2f} standard errors from the pooled "
        'fit. Use fit = "exact".'
    )


def _gap_unknown(study: Study, estimates: Estimates) -> str:
    return (
        f'With variance = "{study.variance}", the one-shot effect\'s distance from the pooled '
        'fit is unknown. Use variance = "stacked" to see it, or fit = "exact".'
    )


def _few_clusters(study: Study, estimates: Estimates) -> str:
    return (
        f"With {estimates.clusters} clusters of {study.cluster}, the standard errors may be much "
        f"too small: a cluster-robust variance needs about {FEW_CLUSTERS} clusters, and "
        f"{FEW_IN_AN_ARM} in each arm."
    )


_WORDS: dict[str, Callable[[Study, Estimates], str]] = {
    "far_from_pooled": _far_from_pooled,
    "gap_unknown": _gap_unknown,
    "few_clusters": _few_clusters,
}


def _from_a_newer_release(study: Study, estimates: Estimates) -> str:
    return "A newer securefed recorded a warning that this one cannot explain. Upgrade securefed."


def _flags(estimates: Estimates) -> list[tuple[str, str]]:
    """OHDSI's two. Results are checked against their number, so a new warning is a finding."""
    if (given := estimates.diagnostics) is None:
        return []
    found = []
    unbalanced = [f"{b.name} ({b.smd_after:.3f})" for b in given.balance if is_unbalanced(b)]
    if unbalanced:
        words = (
            f"The arms differ by more than {LARGEST_DIFFERENCE} standard deviations after "
            f"weighting in {', '.join(unbalanced)}. Confounding may remain: "
            "reconsider the propensity model."
        )
        found.append(("unbalanced", words))
    if given.equipoise is not None and given.equipoise < LEAST_EQUIPOISE:
        words = (
            f"Equipoise is {given.equipoise:.3f}, under {LEAST_EQUIPOISE}: few patients could "
            "plausibly have been in either arm, so the arms may not be comparable."
        )
        found.append(("low_equipoise", words))
    return found


def coded_warnings(study: Study, estimates: Estimates) -> list[tuple[str, str]]:
    """Each warning's code and words."""
    return [
        *(("uncoded", sentence) for sentence in estimates.warnings),
        *((c, _WORDS.get(c, _from_a_newer_release)(study, estimates)) for c in estimates.findings),
        *_flags(estimates),
    ]
