"""A site's stack as the plan's variance needs it."""

from collections.abc import Mapping

from securefed.stats.engine.elimination import Elimination
from securefed.stats.engine.stack import Stack
from securefed.stats.options import VARIANCES
from securefed.stats.spec import Index, Spec


def reduce_stack(spec: Spec, stack: Stack, removed: Mapping[str, Index]) -> Stack:
    """`removed` holds, by model, the numbers of the terms to eliminate."""
    variance = VARIANCES[spec.variance]
    elimination = Elimination(stack.taking_as_known(variance.known(spec)), removed)
    return variance.meat(spec).reduce(elimination)
