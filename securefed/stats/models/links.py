"""Each family and link as functions of the linear predictor.

They are written in forms that stay exact far into the tails, where a site with no events ends
up; statsmodels' own clip the mean there. Every loss is convex, so every Hessian, which is the
observed one, is positive semi-definite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from securefed.algebra import Array


class Pointwise(NamedTuple):
    loss: Array  # minus the log likelihood; infinite where the predictor is out of bounds
    score: Array  # minus its derivative
    curvature: Array  # its second derivative


@dataclass(frozen=True)
class MeanModel:
    pointwise: Callable[[Array, Array], Pointwise]
    mean: Callable[[Array], tuple[Array, Array]]  # the mean and its derivative
    link: Callable[[float], float]  # only to start from, so it may be rough
    safe_intercept: float = 0.0  # within bounds whatever the outcomes


def logistic(eta: Array) -> tuple[Array, Array]:
    """The probability and its complement, each to full relative precision."""
    tail = np.exp(-np.abs(eta))
    larger = 1 / (1 + tail)
    smaller = tail * larger
    positive = eta > 0
    return np.where(positive, larger, smaller), np.where(positive, smaller, larger)


def _logit(eta: Array, y: Array) -> Pointwise:
    sign = 2 * y - 1
    margin = sign * eta
    tail = np.exp(-np.abs(margin))
    larger = 1 / (1 + tail)
    miss = np.exp(-np.maximum(margin, 0)) * larger
    return Pointwise(np.log1p(tail) - np.minimum(margin, 0), sign * miss, tail * larger * larger)


def _logit_mean(eta: Array) -> tuple[Array, Array]:
    mean, complement = logistic(eta)
    return mean, mean * complement


def _log_density(value: Array) -> Array:
    return -0.5 * (value**2 + math.log(2 * math.pi))


def _probit(eta: Array, y: Array) -> Pointwise:
    from scipy.special import log_ndtr

    sign = 2 * y - 1
    margin = sign * eta
    log_probability = log_ndtr(margin)
    ratio = np.exp(_log_density(margin) - log_probability)
    return Pointwise(-log_probability, sign * ratio, np.maximum(ratio * (ratio + margin), 0))


def _probit_mean(eta: Array) -> tuple[Array, Array]:
    from scipy.special import ndtr

    return ndtr(eta), np.exp(_log_density(eta))


def _log_binomial(eta: Array, y: Array) -> Pointwise:
    complement = -np.expm1(eta)
    odds = (1 - y) * np.exp(eta) / complement
    loss = np.where(eta < 0, -y * eta - (1 - y) * np.log(complement), np.inf)
    return Pointwise(loss, y - odds, odds / complement)


def _gaussian(eta: Array, y: Array) -> Pointwise:
    residual = y - eta
    return Pointwise(residual**2 / 2, residual, np.ones_like(eta))


def _poisson(eta: Array, y: Array) -> Pointwise:
    mean = np.exp(eta)
    return Pointwise(mean - y * eta, y - mean, mean)


def _gamma_log(eta: Array, y: Array) -> Pointwise:
    ratio = y * np.exp(-eta)
    return Pointwise(ratio + eta, ratio - 1, ratio)


def _gamma_inverse(eta: Array, y: Array) -> Pointwise:
    return Pointwise(np.where(eta > 0, y * eta - np.log(eta), np.inf), 1 / eta - y, eta**-2.0)


def _exponential(eta: Array) -> tuple[Array, Array]:
    mean = np.exp(eta)
    return mean, mean


def _log_odds(mean: float) -> float:
    return math.log(mean / (1 - mean))


MEAN_MODELS = {  # by family and link
    ("binomial", "logit"): MeanModel(_logit, _logit_mean, _log_odds),
    ("binomial", "probit"): MeanModel(_probit, _probit_mean, lambda mean: _log_odds(mean) / 1.8),
    ("binomial", "log"): MeanModel(_log_binomial, _exponential, math.log, -1.0),
    ("gaussian", "identity"): MeanModel(_gaussian, lambda eta: (eta, np.ones_like(eta)), float),
    ("poisson", "log"): MeanModel(_poisson, _exponential, math.log),
    ("gamma", "log"): MeanModel(_gamma_log, _exponential, math.log),
    ("gamma", "inverse"): MeanModel(
        _gamma_inverse, lambda eta: (1 / eta, -(eta**-2.0)), lambda mean: 1 / mean, 2.0**-16
    ),
}
