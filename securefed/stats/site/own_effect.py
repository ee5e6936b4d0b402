"""A site's own average effect, and its weight where the sites' effects are not simply pooled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from securefed.stats.engine.equations import AVERAGE, Ratios
from securefed.stats.engine.stack import Stack
from securefed.stats.estimates import Estimate
from securefed.stats.options import FAMILIES, Pooling
from securefed.stats.site.local_models import Site
from securefed.stats.site.own_fit import own_fit
from securefed.stats.site.positivity import (
    has_both_arms_alone,
    lacks_all_overlap,
    predicts_both_arms,
)
from securefed.stats.spec import Index
from securefed.stats.variances.reduction import reduce_stack


def _denominators(stack: Stack, ratios: Ratios) -> Index:
    """For each column of the averages, the place of its denominator. A denominator is its own."""
    columns = np.arange(len(ratios.columns))
    for group in ratios.groups:
        columns[list(group.numerators)] = group.denominator
    return stack.of(AVERAGE)[columns]


def _as_ratios(stack: Stack, ratios: Ratios, weight: float) -> Stack:
    """Each sum becomes `weight` times its ratio τ, and each equation a − hτ, scaled alike."""
    places, below = stack.of(AVERAGE), _denominators(stack, ratios)
    scale = np.ones(len(stack.score))
    scale[places] = weight / stack.score[below]
    operations = np.eye(len(stack.score))
    operations[places, below] -= stack.score[places] / stack.score[below]
    return replace(stack.transformed(operations * scale[:, None]), score=scale * stack.score)


def stands_alone(site: Site) -> bool:
    """Whether the site's own models give an average effect whose variance means anything.

    A model that fits every row leaves next to no variance, and would take all the weight.
    """
    if not has_both_arms_alone(site):
        return False
    if "outcome" not in site.models:
        return not lacks_all_overlap(site, site.alone)
    everything = np.arange(len(site.spec.terms("outcome")))
    return bool(own_fit(site, "outcome").usable.any()) and predicts_both_arms(
        site, site.alone, everything
    )


def own_effect(
    site: Site, stack: Stack, ratios: Ratios, removed: Mapping[str, Index]
) -> Estimate | None:
    """The average effect in this site's population, or None if it has no variance to speak of."""
    if not stack.score[_denominators(stack, ratios)].all():
        return None
    numerators = [at for group in ratios.groups for at in group.numerators]
    contrast = np.eye(len(numerators))[0] if ratios.contrast is None else ratios.contrast[0]
    centred = _as_ratios(stack, ratios, 1.0)
    reduced = reduce_stack(site.spec, centred, removed)
    before, after = (each.of(AVERAGE)[numerators] for each in (stack, reduced))
    variance = contrast @ reduced.meat[np.ix_(after, after)] @ contrast
    below = stack.score[_denominators(stack, ratios)[numerators]]
    uncentred = np.diag(stack.meat)[before] / below**2
    if not variance > 1e-14 * (contrast**2 @ uncentred):
        return None
    patients = stack.score[-1] / site.mean_weight
    if FAMILIES[site.spec.family].is_binary and variance * patients**2 < 1e-12:
        return None  # every outcome is fitted perfectly
    return Estimate(
        site.spec.treatment, float(contrast @ centred.score[before]), float(variance**0.5)
    )


def site_weight(site: Site, stack: Stack, ratios: Ratios, how: Pooling) -> float:
    spec = site.spec
    if how != "precision":
        return float(site.n if how == "size" else stack.score[-1])
    own = own_effect(site, stack, ratios, {m: spec.site_specific(m) for m in site.models})
    usable = not spec.fitted_locally or stands_alone(site)
    return own.se**-2 if usable and own and own.se else 0.0


def weighted(site: Site, stack: Stack, ratios: Ratios, how: Pooling) -> Stack:
    """The stack with its averages scaled by the site's weight, so that they just add."""
    weight = site_weight(site, stack, ratios, how)
    if not weight:
        only_models = np.eye(len(stack.score))
        only_models[stack.of(AVERAGE)] = 0
        return stack.transformed(only_models)
    return _as_ratios(stack, ratios, weight)
