"""How nearly a combination of a study's terms singles out one row.

`I(x > 50)` and `I(x > 50.1)` each rest on many rows, but their difference may rest on one, whose
outcome the coefficients then give away. A row's leverage is its largest share of the sum of
squares of any such combination.
"""

import operator
from functools import partial

import numpy as np

from securefed.algebra import Array
from securefed.stats.engine.matrices import pseudo_inverse
from securefed.stats.rows import Block, Rows
from securefed.stats.spec import Spec


def _columns(further: list[int], block: Block) -> Array:
    """Both models' terms, one a row, since the last round multiplies one's by the other's."""
    outcome, propensity = (block.models[name].design.T for name in ("outcome", "propensity"))
    return np.vstack([np.ones(len(block)), block.treatment, outcome, propensity[further]])


def _products(further: list[int], block: Block) -> Array:
    columns = _columns(further, block)
    with np.errstate(all="ignore"):
        return columns @ columns.T


def _largest(further: list[int], inverse: Array, block: Block) -> float:
    columns = _columns(further, block)
    return float(np.einsum("ij,ij->j", inverse @ columns, columns).max())


def largest_leverage(spec: Spec, rows: Rows) -> float:
    names = {term.name for term in spec.terms("outcome")}
    further = [at for at, term in enumerate(spec.terms("propensity")) if term.name not in names]
    products = rows.reduce(partial(_products, further), operator.add)
    if not np.isfinite(products).all():
        return 1.0
    return min(rows.reduce(partial(_largest, further, pseudo_inverse(products)), max), 1.0)
