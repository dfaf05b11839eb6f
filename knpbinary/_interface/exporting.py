"""A fit as a model of the marginaleffects package. This module alone imports it, when asked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from knpbinary._base.arrays import Array
from knpbinary._data import syntax
from knpbinary._data.columns import NUMERIC, level_name, natural_order
from knpbinary._data.dataset import Dataset
from knpbinary._inference import prediction
from knpbinary._inference.fitted import Fitted, make_sample
from knpbinary.exceptions import ValueWarning, _warn

# The package differentiates by steps of 1.5e-8 times a coefficient. Coefficients of this size, in
# standard errors, give steps at which neither rounding nor curvature matters.
_ORIGIN = 1000.0
WEIGHTS, OFFSET = "knp_weights", "knp_offset"


class Exported(ModelAbstract):
    """The undersmoothed fit, with independent directions of its error as coefficients."""

    def __init__(self, dataset: Dataset, fitted: Fitted) -> None:
        if len(fitted.separated):
            raise ValueError(
                "This fit has separation, which marginaleffects would not report. Drop the "
                "variable or rows that summary() names."
            )
        if dataset.coding.controls:
            raise ValueError(
                "marginaleffects cannot allow for a first stage. Use ape(), margins() or change()."
            )
        if fitted.draws:
            _warn(
                "marginaleffects gets the analytic covariance, not the bootstrap's.", ValueWarning
            )
        self._dataset, self._fit = dataset, fitted.estimate.undersmoothed
        self._factor, self.df_resid = fitted.cov_factor, fitted.as_spread(fitted.cov_factor).df
        self._levels: dict[str, dict[str, Any]] = {}
        size = len(self._factor)
        vault = ModelVault(
            coef=np.full(size, _ORIGIN),
            coefnames=np.array([f"direction{k + 1}" for k in range(size)]),
            vcov=np.eye(size),
            # A function in place of a formula keeps the package from parsing one.
            formula=self.get_exog,
            modeldata=self._modeldata(),
            variable_names=[dataset.outcome, *dataset.coding.variables()],
            package="knpbinary",
        )
        super().__init__(None, vault)

    def _modeldata(self) -> pl.DataFrame:
        dataset, sample = self._dataset, make_sample(self._dataset)
        coding, frame = dataset.coding, dataset.held()[0].frame
        categories = {syntax.category_of(f.code) for f in coding.factors.values() if f.levels}
        columns = {str(name): _column(values) for name, values in frame.items()}
        for name, values in dataset.table().items():
            if name in categories or coding.kinds[name] not in NUMERIC:
                order = [*dataset.variables[name].steps.values(), *natural_order(list(set(values)))]
                levels = self._levels[name] = {level_name(value): value for value in order}
                columns[name] = pl.Series(map(level_name, values), dtype=pl.Enum(list(levels)))
            else:
                columns[name] = pl.Series(values.to_numpy())
        columns[dataset.outcome] = pl.Series(sample.y)
        if sample.x.offset is not None:
            columns[OFFSET] = pl.Series(sample.x.offset)
        if np.ptp(sample.weights) > 0:
            columns[WEIGHTS] = pl.Series(sample.weights)
            _warn(f"For weighted averages, pass wts={WEIGHTS!r} to marginaleffects.", ValueWarning)
        return pl.DataFrame(columns)

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """The covariance that the fit has."""
        if not isinstance(vcov, bool):
            raise ValueError("Choose the covariance in fit(), and leave vcov=True.")
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> Array:
        """The design, with the offset as its last column; NaN at rows without a prediction."""
        dataset = self._dataset
        names = [name for name in dataset.variables if name in newdata.columns]
        frame = pd.DataFrame({name: newdata[name].to_numpy() for name in names})
        for name in self._levels.keys() & set(names):
            frame[name] = [self._levels[name].get(value, value) for value in frame[name]]
        sources = [name for name in (dataset.recipe.offset, OFFSET) if name in newdata.columns]
        offset = newdata[str(sources[0])].to_numpy() if sources else None
        points = prediction.points(dataset, frame, None, True, offset)
        return points.rows.spread(np.column_stack(self._fit.sieve.design(points.x)))

    def get_predict(self, params: Array, newdata: Array) -> pl.DataFrame:
        """The probabilities at a design."""
        fit, step = self._fit, (params - _ORIGIN) @ self._factor
        fit = replace(
            fit, coef=fit.coef + step[: len(fit.coef)], law=fit.law.moved(step[len(fit.coef) :])
        )
        rows = np.arange(len(newdata), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": fit.law.cdf(newdata @ np.r_[fit.coef, 1])})


def _column(values: pd.Series) -> pl.Series:
    """A column that the model does not use, for grouping and weighting."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return pl.Series(values.to_numpy())
    if pd.api.types.is_numeric_dtype(values.dtype):
        return pl.Series(values.to_numpy(dtype=float, na_value=np.nan))
    return pl.Series([None if pd.isna(v) else str(v) for v in values], dtype=pl.Categorical)
