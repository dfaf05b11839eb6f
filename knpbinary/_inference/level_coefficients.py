"""A fit with absorbed fixed effects, written out with a coefficient for each level.

Nothing is fitted again. The coefficients are a linear map of the absorbed fit, and so are their
covariance and their draws. The result is an ordinary fit with dummies, which serves the questions
about the levels themselves, and those that need every parameter in a column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from knpbinary._base.arrays import Array
from knpbinary._base.levels import LevelEffects
from knpbinary._data.dataset import Dataset
from knpbinary._design.level_columns import LevelColumns
from knpbinary._fit.sieve import PenalizedFit, Scaling
from knpbinary._inference.engine import Functional, Linearisation, in_other_coordinates
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.fixed_effects import LevelErrors
from knpbinary._inference.parameters import parameters_of
from knpbinary._terms.products import Remainder

# The effect that stands for an infinite one, in a level whose outcome never varies.
_VAST = 30.0


def fit_with_columns(fit: PenalizedFit, dataset: Dataset) -> PenalizedFit:
    """A fit on a dataset, with coefficients for any ``level_columns`` in place of its effects."""
    dummies = dataset.level_columns
    effects = fit.sieve.level_effects
    if dummies is None or effects is None:
        return fit
    values = np.where(effects.certainty == 0, effects.values, _VAST * effects.certainty)
    constant, *of_dummies = dummies.from_effects(dataset.coding) @ values
    coef = dummies.inserted(fit.coef, np.array(of_dummies), first=1)
    coef[0] += constant

    linear = fit.sieve.linear
    remainder = fit.sieve.remainder
    sieve = replace(
        fit.sieve,
        linear=Scaling(dummies.inserted(linear.center), dummies.inserted(linear.scale, 1.0)),
        remainder=remainder and _shifted(remainder, dummies),
        level_effects=None,
    )
    norm = fit.criterion.norm
    criterion = replace(
        fit.criterion,
        precision=dummies.inserted(fit.criterion.precision, first=1),
        norm=None if norm is None else dummies.inserted(norm, first=1),
    )
    return replace(fit, sieve=sieve, criterion=criterion, coef=coef)


def moved_to(dataset: Dataset, params: ArrayLike, fit: PenalizedFit) -> PenalizedFit:
    """A fit as a start at other public parameters. Absorbed effects are left to find their own."""
    moved = parameters_of(fit_with_columns(fit, dataset)).at(params)
    dummies = dataset.level_columns
    if dummies is None or fit.sieve.level_effects is None:
        return moved
    coef = moved.coef[1 + dummies.shifted(range(len(fit.coef) - 1))]
    return replace(fit, coef=np.r_[fit.coef[0], coef], distribution=moved.distribution)


def _shifted(remainder: Remainder, dummies: LevelColumns) -> Remainder:
    """A remainder that reads its variables from their positions among the dummies."""
    shifted = {
        own: replace(own, columns=dummies.shifted(own.columns)) for own in remainder.variables
    }
    products = (tuple((shifted[own], rank) for own, rank in one) for one in remainder.products)
    return replace(remainder, products=tuple(products))


@dataclass(frozen=True)
class _Coordinates(Functional):
    """The coordinates of a :func:`fit_with_columns`, given their gradient in the levels."""

    dummies: LevelColumns
    of_levels: Array

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        jacobian = self.dummies.inserted(np.eye(fit.size), first=1).T
        zeros = np.zeros((len(self.of_levels), fit.size))
        level_gradient = self.dummies.inserted(zeros, self.of_levels[:, 1:], first=1)
        level_gradient[:, 0] = self.of_levels[:, 0]
        return Linearisation(np.zeros(len(jacobian)), jacobian, level_gradient=level_gradient)


def estimate_with_columns(estimate: Estimate) -> Estimate:
    """An estimate with a coefficient for each level. Its dataset has no regressors."""
    dataset = estimate.dataset
    dummies = dataset.level_columns
    effects = estimate.fit.sieve.level_effects
    if dummies is None or effects is None:
        return estimate
    if "with columns" in estimate.cache:
        return estimate.cache["with columns"]

    to_coefficients = dummies.from_effects(dataset.coding)
    errors = LevelErrors.of(estimate)
    gradient = np.zeros_like(to_coefficients.T)
    np.add.at(gradient, _stand_ins(effects, dataset), to_coefficients.T)
    converted = in_other_coordinates(_Coordinates(dummies, errors.estimable(gradient)), estimate)

    separated = dummies.inserted(estimate.separated)
    if effects.certainty.any() and (groups := errors.sample.groups) is not None:
        free = groups.levels.free_directions(groups.is_informative).T @ to_coefficients[1:].T
        free = np.where(np.abs(free) < 1e-9, 0.0, free)
        free = free[free.any(axis=1)]
        others = np.zeros((len(free), estimate.separated.shape[1]))
        separated = np.vstack([separated, dummies.inserted(others, free)])

    fit = fit_with_columns(estimate.fit, dataset)
    is_free = estimate.reported is estimate.fit
    draws = converted.draws
    estimate.cache["with columns"] = replace(
        converted,
        dataset=dataset.with_level_columns(with_rows=False),
        fit=fit,
        reported=fit if is_free else fit_with_columns(estimate.reported, dataset),
        separated=separated,
        draws=draws and replace(draws, lost=dummies.inserted(draws.lost, False)),
    )
    return estimate.cache["with columns"]


def _stand_ins(effects: LevelEffects, dataset: Dataset) -> Array:
    """For each level, itself, or if it has no finite effect, the best known one of its category.

    A base level is in every coefficient, and its error must then not spoil those of predictions.
    """
    levels = np.arange(len(effects.values))
    for own in np.split(levels, [*dataset.coding.first_levels.values()][1:]):
        own[effects.certainty[own] != 0] = own[np.asarray(effects.variances)[own].argmin()]
    return levels


def with_columns(fitted: FittedModel, *, with_rows: bool = True) -> FittedModel:
    """The model with a coefficient for each absorbed level, if those are few enough to have one.

    Unless ``with_rows``, it lacks the regressors, as after ``remove_data()``.
    """
    dataset = fitted.dataset
    dummies = dataset.level_columns
    if dummies is None:
        return fitted
    if with_rows in fitted.with_columns:
        return fitted.with_columns[with_rows]

    main = estimate_with_columns(fitted.main)
    debiased = estimate_with_columns(fitted.debiased)
    if fitted.debiased.fit is fitted.main.fit:
        debiased = replace(debiased, fit=main.fit, reported=main.reported)
    location, _ = parameters_of(main.fit).error()
    shift = location - parameters_of(fitted.main.fit).error()[0]
    statistics = fitted.statistics
    suspects = fitted.suspect_terms
    converted = replace(
        fitted,
        tuned=replace(fitted.tuned, fit=main.fit),
        main=main,
        debiased=debiased,
        # With a special regressor, the index is now measured from the base level.
        statistics=statistics
        | {end: statistics[end] + shift for end in ("index_low", "index_high")},
        suspect_terms=suspects and replace(suspects, bent=dummies.shifted(suspects.bent).tolist()),
    )
    shared = dataset.with_level_columns(with_rows=with_rows)
    fitted.with_columns[with_rows] = converted.with_shared(dataset=shared)
    return fitted.with_columns[with_rows]
