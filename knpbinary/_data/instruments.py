"""Instruments: the first stage that a formula's brackets describe, and its residuals as columns."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from knpbinary._base.arrays import Array, Regressors, is_two_valued, moments
from knpbinary._base.levels import Levels
from knpbinary._base.messages import listing
from knpbinary._design import syntax
from knpbinary._design.coding import Coding
from knpbinary._design.dependencies import within_levels
from knpbinary._design.factors import Factor
from knpbinary._design.model_matrix import CodedDesign, code_design, independent_columns
from knpbinary._design.syntax import FormulaTerm, Recipe, Terms
from knpbinary._design.training import Training
from knpbinary._fit.first_stage import FirstStage
from knpbinary._terms import landmarks

# The cells that stand for the residuals when a probability is averaged over them.
_CELLS = 48
# A residual with less than this share of its regressor's deviation is rounding.
_EXACT = 1e-6


def first_stage(
    recipe: Recipe, training: Training, weights: Array, further: dict[str, Array]
) -> tuple[FirstStage, list[str], list[str]]:
    """The linear first stage, the codes of its residuals, and why any instruments were dropped.

    Each endogenous regressor is regressed on the exogenous terms and the instruments. ``further``
    has the exogenous columns that are not terms, such as an offset, by name.
    """
    terms = recipe.terms
    targets, endogenous = _roles(terms, training)
    target_names = [syntax.spelt(term) for term in targets]
    target_columns = _target_columns(recipe, targets, training)
    regressors = terms.linear + terms.nonparametric
    exogenous = [term for term in regressors if endogenous.isdisjoint(_variables([term], training))]
    coding, _, x, dropped, _ = code_alone(recipe, exogenous + terms.instruments, training)

    instruments = set(map(frozenset, terms.instruments))
    if too_large := [code for code in coding.absorbed if frozenset([code]) in instruments]:
        raise ValueError(
            f"The instrument {listing(too_large)} has too many levels. Use a summary of it, such "
            "as each group's mean of the regressor without the row itself."
        )
    excluded = [frozenset(column.parts) in instruments for column in coding.linear]
    aliased = [alias.column for alias in coding.aliases]
    lost = {coding.label(column) for column in aliased if frozenset(column.parts) in instruments}
    reasons = [f"the instrument {label!r} {why}" for label, why in dropped if label in lost]

    design = np.column_stack([x.linear, *further.values()])
    names = [*coding.labels, *further]
    excluded += [False] * len(further)
    n_absorbed = 0
    if x.groups is not None:
        fixed = f"does not vary apart from the levels of {listing(coding.absorbed_variables)}"
        if not within_levels(replace(x, linear=target_columns)).linear.any(axis=0).all():
            raise ValueError(f"Of {listing(target_names)}, an endogenous regressor {fixed}.")
        net = within_levels(replace(x, linear=design))
        kept, _ = independent_columns(net, names, special=False)
        reasons += [
            f"the instrument {name!r} {fixed}" for name in compress(names, ~kept & excluded)
        ]
        names = list(compress(names, kept))
        excluded = list(compress(excluded, kept))

        levels = Levels(x.groups)
        n_absorbed = levels.rank(np.ones(len(x), dtype=bool)) - 1
        design = levels.residuals(design[:, kept], weights)
        target_columns = levels.residuals(target_columns, weights)
    if sum(excluded) < len(targets):
        found = "; ".join([f"{sum(excluded)} for {listing(target_names)}", *reasons])
        raise ValueError(
            f"There are too few instruments: {found}. Each endogenous regressor needs one."
        )

    centred = design - np.average(design, axis=0, weights=weights)
    stage = FirstStage(
        design=np.insert(centred, 0, 1.0, axis=1),
        targets=target_columns,
        weights=weights,
        names=["constant", *names],
        endogenous=target_names,
        excluded=np.array([False, *excluded]),
        written=1 + len(names),
        positions=[],
        n_absorbed=n_absorbed,
    )
    return stage, [f"residual({'*'.join(term)})" for term in targets], reasons


def _roles(terms: Terms, training: Training) -> tuple[list[FormulaTerm], set[str]]:
    """The terms that get a first stage, and the endogenous variables.

    One residual serves all the terms in a variable, such as its square and its interactions.
    """
    regressors = terms.linear + terms.nonparametric
    exogenous = _variables([term for term in regressors if term not in terms.endogenous], training)
    targets = []
    endogenous: set[str] = set()
    for term in sorted(terms.endogenous, key=lambda term: len(_variables([term], training))):
        own = _variables([term], training)
        if own.isdisjoint(endogenous):
            targets.append(term)
            endogenous |= (own - exogenous) or own

    in_outcome = _variables([(terms.outcome,)], training)
    in_model = _variables(regressors, training) | in_outcome
    for term in terms.instruments:
        own = _variables([term], training)
        if own <= in_model or own & (endogenous | in_outcome):
            raise ValueError(
                f"The instrument {syntax.spelt(term)!r} is also a regressor, or is made of "
                "regressors or the outcome. List only excluded instruments: the exogenous terms "
                "join the first stage by themselves."
            )
    return targets, endogenous


def _target_columns(recipe: Recipe, targets: list[FormulaTerm], training: Training) -> Array:
    """The endogenous regressors, each of which must be one continuous column."""
    coding, _, x, *_ = code_alone(recipe, targets, training)
    for term in targets:
        own = [j for j, column in enumerate(coding.linear) if set(column.parts) == set(term)]
        is_categorical = any(coding.factors[code].levels is not None for code in term)
        if is_categorical or len(own) != 1 or is_two_valued(x.linear[:, own[0]]):
            raise ValueError(
                f"The endogenous regressor {syntax.spelt(term)!r} must be one continuous column. A "
                "control function is invalid for a two-valued or categorical one. For a binary "
                "treatment, fit the outcome on the instrument and the controls, and call "
                "late(treatment, instrument=...). For a curve, put the brackets after the '|'."
            )
    return x.linear


def code_alone(recipe: Recipe, terms: list[FormulaTerm], training: Training) -> CodedDesign:
    """Code some terms by themselves, as a linear model with no special regressor."""
    linear = Terms(recipe.terms.outcome, list(dict.fromkeys(terms)), [])
    return code_design(replace(recipe, terms=linear, special=False), training)


def _variables(terms: list[FormulaTerm], training: Training) -> set[str]:
    """The variables that any of the terms read."""
    return set(syntax.variables_in((code for term in terms for code in term), training.columns))


def with_controls(
    coding: Coding, x: Regressors, stage: FirstStage, codes: list[str], *, linear: bool
) -> tuple[Coding, Regressors, FirstStage]:
    """The coding, regressors and stage with the residuals as the last columns of z or of w.

    They join z if ``linear``. ``codes`` names their factors, and the stage learns their positions.
    """
    factors = {
        f"residual({name})": Factor(code, [], bare=True)
        for name, code in zip(stage.endogenous, codes, strict=True)
    }
    if linear:
        start = len(coding.linear)
        x = replace(x, linear=np.asfortranarray(np.hstack([x.linear, stage.residuals])))
    else:
        start = len(x.columns)
        x = replace(x, w=np.asfortranarray(np.hstack([x.w, stage.residuals])))
    stage = replace(stage, positions=list(range(start, start + len(codes))))
    return coding.with_columns(factors, in_g=not linear), x, stage


def residual_nodes(stage: FirstStage) -> Array:
    """A quadrature rule for averages over the residuals, (nodes, 1 + residuals).

    Each row has a weight, and then a value of each residual. The residuals are clustered into
    cells, and the rule matches their mean and covariance within each cell.
    """
    _, sd = moments(stage.residuals, stage.weights)
    _, target_sd = moments(stage.targets, stage.weights)
    is_exact = sd <= _EXACT * target_sd
    if is_exact.any():
        raise ValueError(
            f"The first stage fits {stage.endogenous[is_exact.argmax()]!r} exactly, so an "
            "instrument is that regressor in another form. Remove it."
        )
    points, mass = landmarks.collapse(stage.residuals / sd, stage.weights / stage.weights.sum())
    cells = landmarks.nearest(points, landmarks.kmeans(points, mass, _CELLS))
    size = points.shape[1]
    nodes = []
    for cell in np.unique(cells):
        inside = cells == cell
        mean = np.average(points[inside], axis=0, weights=mass[inside])
        covariance = np.cov(points[inside].T, aweights=mass[inside], bias=True).reshape(size, size)
        # Two equally weighted points on each principal axis have that mean and covariance.
        variances, axes = np.linalg.eigh(covariance)
        steps = (axes * np.sqrt(size * np.maximum(variances, 0.0))).T
        values = sd * (mean + np.vstack([steps, -steps]))
        nodes.append(np.insert(values, 0, mass[inside].sum() / len(values), axis=1))
    return np.vstack(nodes)
