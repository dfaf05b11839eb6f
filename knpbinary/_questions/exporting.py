"""A fit as a model of the marginaleffects package. This module alone imports it, when asked."""

from __future__ import annotations

import keyword
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name, listing
from knpbinary._design import syntax
from knpbinary._design.columns import NUMERIC
from knpbinary._design.tables import natural_order
from knpbinary._inference.estimate import Estimate
from knpbinary._questions import prediction
from knpbinary._terms.factors import Indicators
from knpbinary.exceptions import ValueWarning, _warn

# The package differentiates by steps of 1.5e-8 times a coefficient. Coefficients of this size, in
# standard errors, give steps at which neither rounding nor curvature matters.
_ORIGIN = 1000.0
WEIGHTS = "knp_weights"
OFFSET = "knp_offset"
# The package refuses data with any of these columns.
_RESERVED = {
    *("rowid", "type", "group", "term", "contrast", "estimate", "std_error", "statistic"),
    *("p_value", "s_value", "conf_low", "conf_high"),
}
# By default, the package takes a slope between two points that are this far apart.
_SLOPE_STEP = 1e-4
_SLOPES = "^(dy|ey)(dx|ex)"
# The largest numeral that is given its own position among the categories.
_MAX_NUMERAL = 100_000


class Exported(ModelAbstract):
    """The debiased fit, with independent directions of its error as coefficients."""

    def __init__(self, estimate: Estimate) -> None:
        dataset = estimate.dataset
        dataset.refuse_absorbed("marginaleffects")
        if len(estimate.separated):
            raise ValueError(
                "This fit has separation, which marginaleffects would not report. Drop the "
                "variable or rows that summary() names."
            )
        if dataset.coding.controls:
            raise ValueError(
                "marginaleffects cannot allow for a first stage. Use ape(), margins() or change()."
            )
        if clash := _RESERVED & {dataset.outcome, *dataset.variables}:
            raise ValueError(f"marginaleffects reserves the name {listing(clash)}. Rename it.")
        if estimate.draws:
            _warn(
                "marginaleffects gets the analytic covariance, not the bootstrap's.", ValueWarning
            )
        if estimate.is_constrained:
            _warn(
                "marginaleffects knows no constraints: its values may break them, and its tests "
                "are two-sided. Use ape(), margins() or change().",
                ValueWarning,
            )
        estimate = estimate.at_reported()
        self._dataset = dataset
        self._fit = estimate.fit
        self._factor = estimate.cov_factor
        self.df_resid = estimate.sampling_dist_from(estimate.cov_factor).df
        self._levels: dict[str, dict[str, Any]] = {}
        self._numeric_codes: list[str] = []
        size = len(self._factor)
        # New rows need not have a panel's means, which are then found from their persons.
        variables = [
            name for name in dataset.coding.variables() if name not in dataset.person_means
        ]
        vault = ModelVault(
            coef=np.full(size, _ORIGIN),
            coefnames=np.array([f"direction{k + 1}" for k in range(size)]),
            vcov=np.eye(size),
            # A function in place of a formula keeps the package from parsing one.
            formula=self.get_exog,
            modeldata=self._modeldata(),
            variable_names=[dataset.outcome, *variables],
            package="knpbinary",
        )
        super().__init__(None, vault)
        # The package drops the rows with a gap in a formula's variables, or else in any column.
        names = [name for name in variables if name.isidentifier()]
        vault.formula = " + ".join(name for name in names if not keyword.iskeyword(name)) or "1"
        for name in self._numeric_codes:
            self.set_variable_type(name, "character")

    def _modeldata(self) -> pl.DataFrame:
        dataset = self._dataset
        sample = dataset.sample()
        coding = dataset.coding
        frame = dataset.used_rows.frame
        categories = {syntax.category_of(f.code) for f in coding.factors.values() if f.levels}
        # Columns that the model does not use serve for grouping and weighting.
        columns = {}
        for name, values in frame.items():
            label = f"{name}_" if name in _RESERVED else str(name)
            if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
                columns[label] = pl.Series(values.to_numpy())
            elif pd.api.types.is_numeric_dtype(values.dtype):
                columns[label] = pl.Series(values.to_numpy(dtype=float, na_value=np.nan))
            else:
                texts = [None if pd.isna(value) else str(value) for value in values]
                columns[label] = pl.Series(texts, dtype=pl.Categorical)

        for name, values in dataset.table().items():
            if name in categories or coding.kinds[name] not in NUMERIC:
                columns[name] = self._category(name, values)
            else:
                columns[name] = pl.Series(values.to_numpy())
        columns[dataset.outcome] = pl.Series(sample.y)
        if sample.x.offset is not None:
            columns[OFFSET] = pl.Series(sample.x.offset)
        if np.ptp(sample.weights) > 0:
            columns[WEIGHTS] = pl.Series(sample.weights)
            _warn(f"For weighted averages, pass wts={WEIGHTS!r} to marginaleffects.", ValueWarning)
        return pl.DataFrame(columns)

    def _category(self, name: str, values: pd.Series) -> pl.Series:
        """A category's column. polars reads an integer as a position among an Enum's levels."""
        order = [*self._dataset.variables[name].steps.values(), *natural_order(list(set(values)))]
        if all(isinstance(level, int | float) and not isinstance(level, bool) for level in order):
            self._numeric_codes.append(name)
            numbers = values.to_numpy(dtype=float)
            return pl.Series(numbers if np.any(numbers % 1) else numbers.astype(np.int64))
        levels = self._levels[name] = {level_name(value): value for value in order}
        labels = list(levels)
        if all(label.isdigit() and int(label) <= _MAX_NUMERAL for label in labels):
            numerals = map(str, range(max(map(int, labels)) + 1))
            labels = list(dict.fromkeys([*numerals, *labels]))
        return pl.Series(map(level_name, values), dtype=pl.Enum(labels))

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """The identity, since the coefficients are independent and in standard errors."""
        if not isinstance(vcov, bool):
            raise ValueError("Choose the covariance in fit(), and leave vcov=True.")
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> Array:
        """The design, with the offset as its last column; NaN at rows without a prediction."""
        dataset = self._dataset
        names = [name for name in dataset.variables if name in newdata.columns]
        if dataset.panel is not None and dataset.panel.person in newdata.columns:
            names.append(dataset.panel.person)
        frame = pd.DataFrame({name: newdata[name].to_numpy() for name in names})
        for name in self._levels.keys() & set(names):
            frame[name] = [self._levels[name].get(value, value) for value in frame[name]]
        sources = [name for name in (dataset.recipe.offset, OFFSET) if name in newdata.columns]
        offset = newdata[str(sources[0])].to_numpy() if sources else None
        design = self._design(frame, offset)
        if not {"term", "marginaleffects_comparison"} <= set(newdata.columns):
            return design

        # These columns mark the rows at which the package is taking a slope, and in which variable.
        comparisons = newdata["marginaleffects_comparison"]
        is_slope = comparisons.str.contains(_SLOPES).fill_null(False).to_numpy()
        terms = newdata["term"].to_numpy()
        for name in set(terms[is_slope]):
            if name in dataset.variables:
                rows = is_slope & (terms == name)
                part_offset = None if offset is None else offset[rows]
                design[rows] = self._for_slope(name, design[rows], frame[rows], part_offset)
        return design

    def _design(self, frame: pd.DataFrame, offset: Array | None) -> Array:
        points = prediction.points(self._dataset, frame, None, True, offset)
        return points.rows.with_gaps(np.column_stack(self._fit.sieve.design(points.x)))

    def _for_slope(
        self, name: str, design: Array, frame: pd.DataFrame, offset: Array | None
    ) -> Array:
        """The design at rows that the package has moved a little, to take a slope in a variable."""
        variable = self._dataset.variables[name]
        if variable.jumps or not variable.smooth:
            _warn(
                f"{name!r} enters through a step, which marginaleffects would take for a steep "
                "slope. Its slope is left as NaN: use ape(), or compare two values.",
                ValueWarning,
            )
            return np.full_like(design, np.nan)
        # A row keeps the effect of the repeated value that it was moved from.
        dummies = [
            slice(start, start + basis.size)
            for start, basis in self._fit.sieve.value_dummies
            if name in self._dataset.coding.variables_in_g(basis.columns)
        ]
        at_heaps = self._heap_products(name)
        half_step = _SLOPE_STEP / 2
        for step in (-half_step, half_step) if dummies or at_heaps else ():
            stepped = (frame[name] + step).clip(variable.grid[0], variable.grid[-1])
            is_in_range = np.abs(stepped - frame[name] - step) < half_step / 100
            origin = stepped.where(is_in_range, frame[name])
            at_origin = self._design(frame.assign(**{name: origin}), offset)
            for columns in dummies:
                design[:, columns] = np.maximum(design[:, columns], at_origin[:, columns]).round()
            own = design[:, at_heaps]
            design[:, at_heaps] = np.where(own == 0, at_origin[:, at_heaps], own)
        return design

    def _heap_products(self, name: str) -> list[int]:
        """The columns of the remainder that hold the indicator of a heap in a variable."""
        sieve = self._fit.sieve
        entered = self._dataset.coding.positions[name]
        return [
            position
            for position, product in enumerate(
                sieve.remainder.products if sieve.remainder else (), sieve.n_main
            )
            if any(
                isinstance(own.curves, Indicators) and own.columns[0] in entered
                for own, _ in product
            )
        ]

    def get_predict(self, params: Array, newdata: Array) -> pl.DataFrame:
        """The probabilities at a design from :meth:`get_exog`."""
        fit = self._fit
        in_coef, in_shape = np.split((params - _ORIGIN) @ self._factor, [len(fit.coef)])
        index = newdata @ np.r_[fit.coef + in_coef, 1]
        rows = np.arange(len(newdata), dtype=np.int32)
        probabilities = fit.distribution.moved(in_shape).cdf(index)
        return pl.DataFrame({"rowid": rows, "estimate": probabilities})
