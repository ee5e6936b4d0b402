"""How nearly a combination of a study's terms singles out one row.

`I(x > 50)` and `I(x > 50.1)` each rest on many rows, but their difference may rest on one, whose
outcome the coefficients then give away. A row's leverage is its largest share of the sum of
squares of any such combination. A cluster's leverage is the largest share of its rows together.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from securefed.algebra import Array
from securefed.stats.engine.matrices import pseudo_inverse
from securefed.stats.engine.units import OverUnits
from securefed.stats.rows import Block, Rows
from securefed.stats.spec import Spec

_Columns: TypeAlias = Callable[[Block], Array]
# The sum of a cluster's rows' leverages bounds its own. Above this, it is worked out exactly.
_SUSPECT = 0.5


def _columns(further: list[int], weighted: bool, block: Block) -> Array:
    """Both models' terms, one a row, since the last round multiplies one's by the other's."""
    outcome, propensity = (block.models[name].design.T for name in ("outcome", "propensity"))
    columns = np.vstack([np.ones(len(block)), block.treatment, outcome, propensity[further]])
    return columns * np.sqrt(block.sampling_weights) if weighted else columns


def _products(columns_of: _Columns, block: Block) -> Array:
    columns = columns_of(block)
    with np.errstate(all="ignore"):
        return columns @ columns.T


def _leverages(columns_of: _Columns, inverse: Array, block: Block) -> Array:
    columns = columns_of(block)
    return np.asarray(np.einsum("ij,ij->j", inverse @ columns, columns))


def _products_of_clusters(columns_of: _Columns, clusters: Array, block: Block) -> Array:
    columns = columns_of(block)
    return np.array([part @ part.T for part in (columns[:, block.cluster == c] for c in clusters)])


def _largest(columns_of: _Columns, rows: Rows, clustered: bool) -> float:
    products = rows.reduce(partial(_products, columns_of), operator.add)
    if not np.isfinite(products).all():
        return 1.0
    inverse = pseudo_inverse(products)
    leverages = partial(_leverages, columns_of, inverse)
    if not clustered:
        return rows.reduce(lambda block: float(leverages(block).max()), max)
    sums = rows.reduce(lambda b: OverUnits.of(np.sum, leverages(b), b.cluster), operator.add)
    clusters, bounds = sums.by_cluster()
    if len(suspects := clusters[bounds > _SUSPECT]):
        parts = rows.reduce(partial(_products_of_clusters, columns_of, suspects), operator.add)
        bounds[bounds > _SUSPECT] = np.linalg.eigvals(inverse @ parts).real.max(axis=1)
    return float(bounds.max())


def largest_leverage(spec: Spec, rows: Rows) -> float:
    """Sampling weights can make the other rows negligible, so both forms count."""
    names = {term.name for term in spec.terms("outcome")}
    further = [at for at, term in enumerate(spec.terms("propensity")) if term.name not in names]
    forms = (partial(_columns, further, weighted) for weighted in {False, bool(spec.weights)})
    return min(max(_largest(form, rows, bool(spec.cluster)) for form in forms), 1.0)
