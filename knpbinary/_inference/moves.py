"""How the regressors move for each effect, and the rows at which the fit cannot follow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from knpbinary._base.arrays import Array, Regressors, chunks
from knpbinary._data import slopes
from knpbinary._data.bands import MAX_BANDS
from knpbinary._data.coding import Coding, with_value
from knpbinary._data.columns import listing
from knpbinary._data.variables import Variable
from knpbinary._inference.rowwise import Level, RowQuantities, RowQuantity, Slope, Step
from knpbinary._inference.scenarios import Scenario

#: Why an effect has no value at a row. The first two concern its definition, and not the data.
REASONS = {
    "bands": (
        f"it has no slope, and moves its terms in more than {MAX_BANDS} steps. Make the term a "
        "column of the data, and ask for its effect"
    ),
    "undefined": (
        "at some rows a term has no finite derivative or no value, as a log or a root at zero. "
        "Leave those rows out with cape(where=...)"
    ),
    "aliased": (
        "the data never vary it apart from other terms, as with an empty cell or a treatment "
        "nested in fixed effects. Drop one of those terms, or merge categories"
    ),
    "separated": "it is involved in the separation",
}
# The share of its parts below which a sum of numerical derivatives is zero.
_CANCELLED = 1e-5


class Effect(NamedTuple):
    """A derivative in ``variable`` if ``step`` is ``None``, or else a change between two values.

    Without a ``variable``, it is the probability itself. Some variables may be ``held``.
    """

    label: str
    variable: str | None
    step: tuple[Any, Any] | None
    held: Scenario = Scenario()


def list_effects(
    known: dict[str, Variable], usual: list[str], asked: Any, *, steps: bool = True
) -> list[Effect]:
    """The effects of the variables asked for, or else of the ``usual`` ones."""
    names = usual if asked is None else asked if pd.api.types.is_list_like(asked) else [asked]
    out = []
    for name in dict.fromkeys(names):
        if name not in known:
            raise ValueError(
                f"{name!r} is not a variable with an effect in this model. Effects belong to "
                f"variables of the data, not to terms: choose from {listing(usual, 20)}."
            )
        if len(known[name].steps) < 2 or (known[name].smooth and not steps):
            out.append(Effect(name, name, None))
            continue
        (_, base), *others = known[name].steps.items()
        for level, value in others:
            out.append(
                Effect(name if len(others) == 1 else f"{name}[T.{level}]", name, (base, value))
            )
    if not out:
        raise ValueError(f"No variable was given. Choose from {listing(usual, 20)}.")
    return out


def usual_variables(coding: Coding) -> list[str]:
    """The variables whose effects are listed: all but those that are constant in every term."""
    collinear = [alias.column for alias in coding.aliases if alias.weights.any()]
    return coding.variables(coding.linear + coding.nonparametric + collinear)


@dataclass(frozen=True)
class Moves:
    """The moves behind some effects at the rows of ``data``.

    Attributes
    ----------
    method : str
        As in ``get_margeff``.
    pooled : ndarray, optional
        Weights with which the rows' columns are averaged into one row.
    """

    coding: Coding
    variables: dict[str, Variable]
    data: pd.DataFrame
    effects: list[Effect]
    method: str = "dydx"
    pooled: Array | None = None

    @property
    def size(self) -> int:
        """The number of rows at which the effects are evaluated."""
        return len(self.data) if self.pooled is None else 1

    def quantities(self, separated: Array) -> RowQuantities:
        """The effects as row quantities, which are NaN where they cannot be estimated."""

        def at(rows: slice) -> tuple[Regressors, Iterator[RowQuantity]]:
            x, each = self._run(rows, separated)
            return x, (quantity for quantity, _ in each)

        return RowQuantities(self.size, len(self.effects), at, self.method.startswith("ey"))

    def explain(
        self,
        missing: Array,
        separated: Array,
        regions: sparse.csc_array | None = None,
        labels: list[str] | None = None,
    ) -> dict[str, str]:
        """A sentence for each of the ``REASONS`` behind values that are ``missing``.

        That mask is by effect, and then by row or by region; ``labels`` names the latter kind.
        """
        names: dict[str, dict[str, None]] = {}
        for j in np.flatnonzero(missing.any(axis=1)):
            one = replace(self, effects=[self.effects[j]])
            runs = [next(one._run(rows, separated)[1])[1] for rows in chunks(self.size, 16384)]
            hit = np.array([np.concatenate([run[reason] for run in runs]) for reason in REASONS])
            first = (hit if regions is None else (regions @ (1.0 * hit.T)).T > 0).argmax(axis=0)
            for k in np.flatnonzero(missing[j]):
                label = labels[j * missing.shape[1] + k] if labels else self.effects[j].label
                names.setdefault(list(REASONS)[first[k]], {})[label] = None
        return {
            why: f"The effect of {listing(found)} is not estimable: {REASONS[why]}."
            for why, found in names.items()
        }

    def _run(
        self, rows: slice, separated: Array
    ) -> tuple[Regressors, Iterator[tuple[RowQuantity, dict[str, Array]]]]:
        part = self.data.iloc[rows].reset_index(drop=True) if self.pooled is None else self.data
        columns = self.coding.matrix(part, self.coding.all_columns)
        here = self._pool(columns)
        return self._split(here), self._each(rows, part, columns, separated)

    def _each(
        self, rows: slice, given: pd.DataFrame, actual: Array, separated: Array
    ) -> Iterator[tuple[RowQuantity, dict[str, Array]]]:
        coding, bases = self.coding, dict[str, Array]()
        latest, here = None, self._pool(actual)
        for _, name, step, held in self.effects:
            if held is not latest:
                latest, bases = held, {}
                part, columns = self._held(rows, given, actual, held)
                at = self._pool(columns)
                unseen = self._off_the_data(at)
            variable = self.variables[name] if name else None
            if variable is None or name is None:
                change, aliased = at - here, unseen
            elif step is None:
                change = self._pool(self._direction(part, name))
                aliased = unseen | _leaves(change, coding.relations) | (len(variable.steps) == 1)
            else:
                if name not in bases:
                    bases = {name: self._pool(coding.moved(columns, part, name, step[0]))}
                start, end = bases[name], self._pool(coding.moved(columns, part, name, step[1]))
                change, aliased = end - start, self._off_the_data(start) | self._off_the_data(end)
            obstacles: dict[str, Any] = {
                "bands": np.full(
                    len(change), bool(variable and not (variable.smooth or variable.steps))
                ),
                "undefined": ~np.isfinite(change).all(axis=1),
                "aliased": aliased,
                "separated": _leaves(change[:, : separated.shape[1]], separated),
            }
            if held.values:
                obstacles["undefined"] |= ~np.isfinite(at).all(axis=1)
                obstacles["separated"] |= _leaves((at - here)[:, : separated.shape[1]], separated)
            blank = np.any(list(obstacles.values()), axis=0)
            if variable is None:
                yield Level(self._split(here), self._split(at, blank)), obstacles
            elif step is None:
                start_at = self._split(at, blank) if held.values else None
                yield Slope(self._split(change, blank), start_at), obstacles
            else:
                yield Step(self._split(start, blank), self._split(end, blank)), obstacles

    def _held(
        self, rows: slice, part: pd.DataFrame, columns: Array, held: Scenario
    ) -> tuple[pd.DataFrame, Array]:
        """The variables and all columns of a run of rows, under a scenario."""
        values = {name: v[rows] if np.ndim(v) else v for name, v in held.values.items()}
        for name, value in values.items():
            part = with_value(part, name, value)
        for name, value in values.items():
            columns = self.coding.moved(columns, part, name, value)
        return part, columns

    def _direction(self, part: pd.DataFrame, name: str) -> Array:
        variable, columns = self.variables[name], self.coding.all_columns
        if not variable.smooth:
            return np.zeros((len(part), len(columns)))
        direction = slopes.direction(
            self.coding, columns, part, name, variable.grid[[0, -1]], variable.sd
        )
        return (
            direction * part[[name]].to_numpy(dtype=float)
            if self.method.endswith("ex")
            else direction
        )

    def _pool(self, columns: Array) -> Array:
        return columns if self.pooled is None else np.average(columns, 0, self.pooled)[None]

    def _off_the_data(self, columns: Array) -> Array:
        return np.any(np.abs(self.coding.gaps(columns)) > 1, axis=1)

    def _split(self, columns: Array, blank: Array | None = None) -> Regressors:
        if blank is not None and blank.any():
            columns = np.where(blank[:, None], np.nan, columns)
        k = len(self.coding.linear)
        return Regressors(columns[:, :k], columns[:, k : k + len(self.coding.nonparametric)])


def _leaves(change: Array, directions: Array) -> Array:
    """The rows whose change has a part along any of the directions."""
    if not len(directions):
        return np.zeros(len(change), dtype=bool)
    return np.any(
        np.abs(change @ directions.T) > _CANCELLED * (np.abs(change) @ np.abs(directions.T)), axis=1
    )
