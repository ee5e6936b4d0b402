"""Takes a site's own parameters out of its stack, so that what is left adds across sites.

The result gives the same shared estimates and variances as the paper's zero-padding, in which a
site's own block would have one contributor and so be opened with the sum.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from securefed.algebra import Array
from securefed.stats.engine.equations import AVERAGE
from securefed.stats.engine.matrices import eliminator, reduced_block
from securefed.stats.engine.stack import Stack, consecutive
from securefed.stats.spec import Index


class Elimination:
    def __init__(self, stack: Stack, site_specific: Mapping[str, Index]) -> None:
        """`site_specific` holds, by model, the numbers of the terms to take out."""
        self.stack, none = stack, np.empty(0, np.intp)
        # By block: the places in the stack that go, those that stay, and the row operations.
        self.removed = {n: at[site_specific.get(n, none)] for n, at in stack.places.items()}
        self.kept = {n: np.setdiff1d(at, self.removed[n]) for n, at in stack.places.items()}
        self.operations = {n: eliminator(stack.bread, at) for n, at in self.removed.items()}

    def reduced(self) -> Stack:
        stack, kept = self.stack, np.concatenate(list(self.kept.values()))
        needed = [self.operations[name] for name in reversed(self.kept) if len(self.removed[name])]
        rows: Array = reduce(np.matmul, needed, np.eye(len(stack.score))[kept])
        places = consecutive({name: len(at) for name, at in self.kept.items()})
        bread = rows @ stack.bread[:, kept]
        for name in places.keys() - {AVERAGE}:
            diagonal = reduced_block(stack.bread, self.operations[name], self.kept[name])
            bread[np.ix_(places[name], places[name])] = diagonal
        meat = rows @ stack.meat @ rows.T
        return Stack(places, rows @ stack.score, bread, meat, stack.concentrations)
