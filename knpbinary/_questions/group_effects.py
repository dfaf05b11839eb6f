"""The fixed effects of large categories as users see them, whether absorbed or with columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._design import syntax
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.parameters import parameters_of


class _ByCategory(dict[str, pd.Series]):
    """A dict by variable, which also answers to pyfixest's keys, such as ``C(id)``."""

    def __missing__(self, key: str) -> pd.Series:
        name = syntax.category_of(key)
        if name is None or name not in self:
            raise KeyError(key)
        return self[name]

    def __reduce__(self) -> tuple[type, tuple[dict[str, pd.Series]]]:
        return dict, (dict(self),)


def fixed_effects(estimate: Estimate) -> dict[str, pd.Series]:
    """Each large category's effects. The largest holds the constant, and the others start at 0."""
    factors = estimate.dataset.large_categories
    parameters = parameters_of(estimate.reported)
    location, scale = parameters.error()
    constant = -location if estimate.reported.sieve.special else parameters.values()[0]

    found = {}
    by_size = sorted(
        factors, key=lambda code: -len(estimate.dataset.coding.factors[code].levels or ())
    )
    for code in reversed(by_size):
        effects = scale * _unit_effects(estimate, code)
        if code == by_size[0]:
            effects += constant
        elif len(finite := effects[np.isfinite(effects)]):
            constant += finite[0]
            effects -= finite[0]
        name = factors[code]
        levels = pd.Index(estimate.dataset.coding.factors[code].levels, name=name)
        found[code] = pd.Series(effects, levels, name="effect")
    return _ByCategory({name: found[code] for code, name in factors.items()})


def _unit_effects(estimate: Estimate, code: str) -> Array:
    """What each level of a category adds to the argument of F; NaN if that is not finite."""
    coding = estimate.dataset.coding
    sieve = estimate.reported.sieve
    n_levels = len(coding.factors[code].levels or ())
    if code in coding.absorbed and (absorbed := sieve.level_effects) is not None:
        own = coding.first_levels[code] + np.arange(n_levels)
        return np.where(absorbed.certainty[own] == 0, absorbed.values[own], np.nan)

    positions = np.array(coding.linear_terms.get(frozenset([code]), []), dtype=int)
    contrasts = np.reshape([coding.columns[j].parts[code] for j in positions], (-1, n_levels)).T
    coef = estimate.reported.coef[positions + (1 if sieve.free_scale else -1)]
    effects = contrasts @ (coef / sieve.linear.scale[positions])
    # The level in the middle has a finite effect, unless most have none.
    from_middle = contrasts - contrasts[np.argsort(effects)[n_levels // 2]].astype(float)
    is_separated = (
        np.abs(from_middle @ estimate.separated[:, positions].T).max(axis=1, initial=0) > 1e-6
    )
    return np.where(is_separated, np.nan, effects)
