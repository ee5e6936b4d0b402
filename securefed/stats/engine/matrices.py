"""Linear algebra on one site's own matrices, which are often singular."""

import numpy as np

from securefed.algebra import INDEFINITENESS, Array
from securefed.stats.spec import Index

_NEGLIGIBLE = 1e-12  # relative to a unit diagonal


def _unit_scale(matrix: Array) -> Array:
    diagonal = np.diag(matrix)
    present = diagonal > 1e-300
    scale = np.where(present, 1 / np.sqrt(np.where(present, diagonal, 1.0)), 0.0)
    return np.outer(scale, scale)


def pseudo_inverse(matrix: Array) -> Array:
    """A generalised inverse of a positive semi-definite matrix, whatever the terms' units."""
    scale = _unit_scale(matrix)
    eigenvalues, vectors = np.linalg.eigh(matrix * scale)
    kept = eigenvalues > _NEGLIGIBLE
    return np.asarray((vectors[:, kept] / eigenvalues[kept]) @ vectors[:, kept].T * scale)


def rank(matrix: Array) -> int:
    return int((np.linalg.eigvalsh(matrix * _unit_scale(matrix)) > 1e-9).sum())


def unexplained(matrix: Array, by: Array) -> float:
    """How much of one semi-definite matrix lies in the null space of another, free of units."""
    scale = _unit_scale(matrix + by)
    eigenvalues, vectors = np.linalg.eigh(by * scale)
    null = vectors[:, eigenvalues <= _NEGLIGIBLE]
    return float(np.trace(null.T @ (matrix * scale) @ null))


def semidefinite(matrix: Array, reference: Array) -> Array:
    """Remove the rounding noise of a subtraction from a matrix that should be semi-definite.

    `reference` is the diagonal before the subtraction. A term that it cancelled becomes exactly
    zero, so that scaling cannot blow its noise up into information. The sealed solve's bounds
    rest on the result meeting `INDEFINITENESS`.
    """
    survives = np.diag(matrix) > 10 * _NEGLIGIBLE * reference
    cleaned = (matrix + matrix.T) / 2 * np.outer(survives, survives)
    lowest = np.linalg.eigvalsh(cleaned * _unit_scale(cleaned)).min(initial=0.0)
    if lowest < -INDEFINITENESS / 2:
        cleaned += np.diag(-lowest * np.diag(cleaned))
    return np.asarray(cleaned)


def eliminator(bread: Array, removed: Index) -> Array:
    """The row operations T that take the parameters `removed` out of the other equations.

    `bread` has a row for each equation and a column for each parameter, and its block on `removed`
    is positive semi-definite. The rows of T for `removed` are of no use.
    """
    operations = np.eye(len(bread))
    if len(removed):
        operations[:, removed] -= bread[:, removed] @ pseudo_inverse(
            bread[np.ix_(removed, removed)]
        )
    return operations


def reduced_block(bread: Array, operations: Array, shared: Index) -> Array:
    """The shared terms' diagonal block of `bread` after the row operations."""
    rows = operations[shared]
    # Applied on both sides, so that an error in the operations enters only as its square.
    return semidefinite(rows @ bread @ rows.T, bread[shared, shared])
