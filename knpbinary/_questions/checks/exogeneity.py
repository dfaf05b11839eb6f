"""Signs in the data that a panel's regressors depend on its past outcomes.

Person means and fixed effects both need strict exogeneity: the regressors of every period must be
independent of the errors of all periods. Neither test here needs the order of the rows.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary.exceptions import SpecificationWarning

# A pattern is reported if chance would show it less often than this. A gap in a person's rows can
# hide a lag, so up to this share of the exceptions that chance would give are allowed.
_CHANCE = 1e-5
_EXCEPTIONS = 1 / 3

_LAGGED_OUTCOME = Note(
    "lagged outcome",
    "{name!r} looks like the outcome of another period of the same {unit!r}. It is then not "
    "strictly exogenous, which biases its effect, even to the wrong sign, and the others' too. "
    "Leave it out, or use a dynamic panel estimator.",
    SpecificationWarning,
    brief="{name!r} looks like a lagged outcome, so these effects are biased.",
)
_SPELLS = Note(
    "spells",
    "The outcome is {event} at most once for each {unit!r}, as in spells that end at the event, or "
    "a choice of one option. The rows of each then depend on its outcomes, which biases every "
    "effect. For a hazard, leave out {what} and cluster by {unit!r}.",
    SpecificationWarning,
    brief="Each {unit!r} has at most one event, so these effects are biased.",
)


def exogeneity_notes(dataset: Dataset) -> list[Note]:
    """Warnings on spells that end at the event, and on lagged outcomes."""
    units = {own.name: (own.codes, "its fixed effects") for own in dataset.categories}
    if dataset.panel is not None and dataset.persons is not None:
        units[dataset.panel.person] = (dataset.persons, "panel=")
    if not units:
        return []
    y = dataset.endog
    candidates = _like_the_outcome(dataset)
    notes: dict[str, Note] = {}
    for unit, (codes, what) in units.items():
        for event in () if dataset.has_shares else (1, 0):
            if _is_at_most_once(y == event, codes):
                return [_SPELLS.of(event=event, unit=unit, what=what)]
        for name, x in candidates.items():
            if _is_lag(x, y, codes) or (not dataset.has_shares and _is_lag(1 - x, y, codes)):
                notes.setdefault(name, _LAGGED_OUTCOME.of(name=name, unit=unit))
    return list(notes.values())


def _is_at_most_once(is_event: Array, codes: Array) -> bool:
    """Whether no unit has two events, where independent rows would surely give some unit two."""
    if np.bincount(codes, is_event).max() > 1:
        return False
    chances = stats.binom.logcdf(1, np.bincount(codes), is_event.mean())
    return bool(chances.sum() < np.log(_CHANCE))


def _like_the_outcome(dataset: Dataset) -> dict[str, Array]:
    """The variables with the outcome's kind of values, on its scale."""
    table = dataset.table()
    found = {}
    for name, variable in dataset.variables.items():
        if name in dataset.person_means or name in dataset.fixed_effect_variables:
            continue
        if not dataset.has_shares and len(variable.steps) == 2:
            codes, _ = pd.factorize(table[name])
            found[name] = codes.astype(float) if codes.max() == 1 else np.zeros(len(codes))
        elif (
            dataset.has_shares
            and variable.smooth
            and 0 <= variable.ends[0] <= variable.ends[1] <= 1
        ):
            found[name] = table[name].to_numpy(dtype=float)
    return found


def _is_lag(x: Array, y: Array, codes: Array) -> bool:
    """Whether each unit's values of x are its outcomes, but for one, far more often than by chance.

    Chance is the kinder of two models. In one, x goes with the outcomes of another unit. In the
    other, x differs from y in the rows where it does, but in either direction at random.
    """
    exceptions = np.sum(_unmatched(x, codes, y, codes) > 1)
    n_differing = np.bincount(codes, ~np.isclose(x, y))
    # Of m fair signs, the sum is within one of zero if the heads are m / 2, rounded either way.
    within_one = stats.binom.pmf(n_differing // 2, n_differing, 0.5) * (1 + n_differing % 2)
    by_signs = np.sum(1 - within_one)
    if exceptions > _EXCEPTIONS * by_signs:
        return False

    lengths = np.bincount(codes)
    by_length = pd.Series(np.arange(len(lengths))).groupby(lengths)
    partner = by_length.shift(1).fillna(by_length.transform("last")).to_numpy(dtype=int)
    expected = min(by_signs, np.sum(_unmatched(x, codes, y, partner[codes]) > 1))
    return bool(
        exceptions <= _EXCEPTIONS * expected and stats.poisson.cdf(exceptions, expected) < _CHANCE
    )


def _unmatched(x: Array, x_units: Array, y: Array, y_units: Array) -> Array:
    """For each unit, the number of its values of x that are not among its values of y."""
    values, distinct = pd.factorize(np.r_[x, y].round(6))
    cells, keys = pd.factorize(np.r_[x_units, y_units] * len(distinct) + values)
    surplus = np.bincount(cells, np.repeat([1.0, -1.0], len(x))).clip(0)
    return np.bincount(keys // len(distinct), surplus)
