"""Cross-fitted machine learning in place of a site's parametric models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from securefed._extras import require
from securefed.algebra import Array
from securefed.errors import DataError, StudyError
from securefed.stats.options import FAMILIES
from securefed.stats.rows import Block
from securefed.stats.spec import INTERCEPT, Spec

_SEED = 0  # folds and forests need to be repeatable, not secret


def _sklearn(module: str) -> Any:
    return require(f"sklearn.{module}", "learners", "A learner")


def _named(name: str, binary: bool) -> Any:
    ensemble, linear = _sklearn("ensemble"), _sklearn("linear_model")
    kind = "Classifier" if binary else "Regressor"
    if name == "random-forest":
        forest = getattr(ensemble, f"RandomForest{kind}")
        return forest(n_estimators=200, min_samples_leaf=10, random_state=_SEED)
    if name == "gradient-boosting":
        boosting = getattr(ensemble, f"HistGradientBoosting{kind}")
        return boosting(max_depth=3, learning_rate=0.05, random_state=_SEED)
    if name == "lasso":
        lasso = linear.LassoCV(cv=3)
        if binary:
            lasso = _sklearn("model_selection").GridSearchCV(
                linear.LogisticRegression(l1_ratio=1, solver="liblinear", random_state=_SEED),
                {"C": np.logspace(-2, 2, 7)},
                scoring="neg_log_loss",
                cv=3,
            )
        return _sklearn("pipeline").make_pipeline(_sklearn("preprocessing").StandardScaler(), lasso)
    raise StudyError(f"This study's learner is '{name}': pass the estimator itself from Python.")


def _predict(fitted: Any, features: Array) -> Array:
    if not hasattr(fitted, "predict_proba"):
        return np.asarray(fitted.predict(features), dtype=float).reshape(len(features))
    classes = np.asarray(getattr(fitted, "classes_", (0, 1)), dtype=float)
    return np.asarray(fitted.predict_proba(features) @ classes)


def _out_of_fold(
    learner: Any, features: Array, target: Array, fold: Array, queries: list[Array]
) -> Array:
    """A column for each query: every row predicted by a model that never saw it."""
    predictions = np.empty((len(target), len(queries)))
    for number in np.unique(fold):
        held_out = fold == number
        fitted = _sklearn("base").clone(learner, safe=False)
        fitted.fit(features[~held_out], target[~held_out])
        for column, query in enumerate(queries):
            predictions[held_out, column] = _predict(fitted, query[held_out])
    return predictions


def cross_fit(
    spec: Spec, block: Block, learners: Mapping[str, Any], folds: int, label: str
) -> Block:
    """The rows, with predictions in place of each learned model's design."""
    shuffled = np.random.default_rng(_SEED).permutation(len(block))
    binary_outcome = FAMILIES[spec.family].is_binary
    strata = 2 * block.treatment + (block.models["outcome"].response if binary_outcome else 0)
    fold = np.empty(len(block))
    fold[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(block)) % folds
    none = np.empty((len(block), 0))
    for model, learner in learners.items():
        if isinstance(learner, str):
            learner = _named(learner, model == "propensity" or binary_outcome)
        rows = block.models[model]
        in_arms = [rows.design.copy() for _ in rows.by_arm]
        for design, columns in zip(in_arms, rows.by_arm, strict=True):
            design[:, spec.involving_treatment(model)] = columns
        designs = [rows.design, *(in_arms or [rows.design])]
        extra = none if rows.offset is None else rows.offset[:, None]
        varying = [term.name != INTERCEPT for term in spec.terms(model)]
        features, *queries = (np.hstack([design[:, varying], extra]) for design in designs)
        try:
            predictions = _out_of_fold(learner, features, rows.response, fold, queries)
        except ValueError as error:
            raise DataError(
                f"{label}: the {model} learner failed: {error} Use a parametric model at this site."
            ) from error
        if not np.isfinite(predictions).all():
            raise DataError(f"{label}: the {model} learner predicted values that are not finite.")
        bounded = model != "propensity" or spec.clip
        if not (bounded or ((predictions > 0) & (predictions < 1)).all()):
            raise DataError(
                f"{label}: the propensity learner predicts 0 or 1 for some rows, which gives them "
                "no finite weight. Set clip = [0.01, 0.99] in the study."
            )
        block = block.with_model(model, predictions=predictions, design=none)
    return block
