"""The statsmodels side of a model: its data, its copies, and the likelihood of its latest fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from knpbinary import storage
from knpbinary._base.arguments import Table, Which, choice
from knpbinary._base.arrays import Array
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._fit.options import Options
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.level_coefficients import fit_with_columns
from knpbinary._inference.parameters import Parameters, loglike_rows, parameters_of
from knpbinary._likelihood.sample import Sample
from knpbinary._questions import prediction
from knpbinary._report.estimates import unavailable
from knpbinary._report.summary import model_report
from knpbinary._report.tables import Displayed, Report
from knpbinary._storage.records import ModelState


def _exog(dataset: Dataset) -> Array:
    """The linear columns, after a constant unless there is a special regressor."""
    linear = dataset.regressors.linear
    return linear if dataset.coding.special else np.insert(linear, 0, 1.0, axis=1)


class KNPModel(Displayed, GenericLikelihoodModel):
    """What the model classes share. Each sets ``_family``, its name in saved files."""

    _family: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "_family" in vars(cls):
            storage._MODELS[cls._family] = cls

    def _begin(self, dataset: Dataset, options: Options, inputs: tuple[Any, ...]) -> None:
        """Set up a model that the caller has just made from these inputs."""
        labelled = any(map(newdata.is_labelled, inputs)) or bool(dataset.recipe.formula)
        self._attach(ModelState(self._family, dataset, options, labelled))

    def _attach(self, state: ModelState) -> None:
        """Set up a new instance."""
        before = set(vars(self))
        self._dataset = state.dataset
        self._options = state.options
        self._labelled = state.labelled
        self._bound = state.bound
        self._show_data(state.dataset)
        self.formula = state.dataset.recipe.formula
        self.spec = state.options.spec
        self.nparams = 0
        self._remember(state.fit)
        # Any other attribute is the caller's or a subclass's, and travels with each copy.
        self._derived = set(vars(self)) - before | {"_derived", "df_model", "df_resid"}
        self._derived |= {"exog", "_with_columns"}
        self.__dict__.update(state.attributes)

    def _show_data(self, dataset: Dataset) -> None:
        """Give the data and their names the attributes that statsmodels has for them."""
        coding = dataset.with_level_columns(with_rows=False).coding
        names = [column.name for column in coding.linear]
        if not coding.special:
            names.insert(0, "const" if dataset.recipe.formula is None else "Intercept")
        # The residuals of a first stage have no variable, and come last.
        in_g = [column.name for column in coding.nonparametric if coding.variables([column])]

        self.exog_np = None
        if dataset.y is None or dataset.x is None:
            super().__init__(np.zeros(1), np.zeros((1, len(names))), hasconst=False)
            self.endog = self.exog = self.data.endog = self.data.exog = None
        else:
            super().__init__(dataset.y, _exog(dataset), hasconst=False)
            if dataset.level_columns is not None:
                # Its dummies are built only if they are asked for.
                del self.exog
            self.exog_np = dataset.x.w[:, : len(in_g)] if in_g else None
        self._data_attr.append("exog_np")
        self.data.xnames = names
        self.data.ynames = dataset.outcome
        self.special = names[0] if coding.special else None
        self.exog_np_names = in_g

    @cached_property
    def _with_columns(self) -> Dataset:
        return self._dataset.with_level_columns()

    @cached_property
    def exog(self) -> Array | None:
        """The linear columns, as ``exog_names`` names them."""
        return _exog(self._with_columns)

    def _remember(self, fit: PenalizedFit | None) -> None:
        self._fit = fit
        if fit is not None:
            self.data.param_names = self._parameters().names(self.exog_names)
            self.nparams = len(self.data.param_names)

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        model = cls.__new__(cls)
        model._attach(state)
        return model

    def _state(self) -> ModelState:
        subclass = None if "_family" in vars(type(self)) else type(self)
        attributes = {name: v for name, v in vars(self).items() if name not in self._derived}
        return ModelState(
            family=self._family,
            dataset=self._dataset,
            options=self._options,
            labelled=self._labelled,
            fit=self._fit,
            bound=self._bound,
            subclass=subclass,
            attributes=attributes,
        )

    def _copy(self, **changes: Any) -> Self:
        """A model of the same class, with some of its state changed."""
        return self._from_state(replace(self._state(), **changes))

    def __reduce__(self) -> tuple[Any, ...]:
        return storage._reduce(self._state())

    def _display(self) -> Report:
        return model_report(type(self).__name__, self._dataset, self.spec)

    def initialize(self) -> None:
        """Do nothing: the degrees of freedom are known only after a fit."""

    def _parameters(self) -> Parameters:
        if self._fit is None:
            raise ValueError(
                "The parameters are defined by a fit. Call fit(), then use results.model."
            )
        return parameters_of(fit_with_columns(self._fit, self._dataset))

    def _given(self, params: ArrayLike) -> Array:
        """A caller's parameters, with the fit's values where ``results.params`` has NaN."""
        params = np.array(params, dtype=float)
        parameters = self._parameters()
        dataset = self._dataset.with_level_columns(with_rows=False)
        positions = np.flatnonzero(parameters.among_front(dataset.unidentified))
        if params.ndim == 1 and len(params) >= parameters.n_front:
            positions = positions[np.isnan(params[positions])]
            params[positions] = parameters.values()[positions]
        return params

    def _sample(self) -> Sample:
        return self._with_columns.sample()

    def loglikeobs(self, params: ArrayLike) -> Array:
        """The weighted log-likelihood of each row, (n,).

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        ndarray
            One value for each row.
        """
        return loglike_rows(self._parameters().at(self._given(params)), self._sample())

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood, without penalties and whichever loss was fitted.

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        float
            The weighted sum over the rows.
        """
        return float(self.loglikeobs(params).sum())

    def nloglikeobs(self, params: ArrayLike) -> Array:
        """Minus :meth:`loglikeobs`.

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        ndarray
            One value for each row.
        """
        return -self.loglikeobs(params)

    def score_obs(self, params: ArrayLike) -> Array:
        """The gradient of :meth:`loglikeobs`, (n, len(params)).

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        ndarray
            A row for each observation, and a column for each parameter.
        """
        return self._parameters().score_rows(self._given(params), self._sample())

    def score(self, params: ArrayLike) -> Array:
        """The gradient of :meth:`loglike`.

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        ndarray
            One derivative for each parameter.
        """
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: ArrayLike) -> Array:
        """The Hessian of :meth:`loglike`. For inference use ``results.cov_params()``.

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        return self._parameters().hessian(self._given(params), self._sample())

    def information(self, params: ArrayLike) -> Array:
        """The observed information, minus :meth:`hessian`.

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        return -self.hessian(params)

    def predict(
        self,
        params: ArrayLike,
        exog: Table | ArrayLike | None = None,
        exog_np: Table | ArrayLike | None = None,
        which: Which = "mean",
        offset: ArrayLike | None = None,
    ) -> Array | pd.Series:
        """Probabilities, or with ``which="linear"`` the index, at the given parameters.

        Parameters
        ----------
        params : array_like
            Laid out as ``results.params``, which holds g as fitted, or as ``results.sieve_params``.
        exog : DataFrame or array_like, optional
            All variables, matched by name; for a model from arrays, the linear part. The default is
            the estimation sample.
        exog_np : array_like, optional
            For a model from arrays, the nonparametric part.
        which : {"mean", "linear"}
            The probability, or the index.
        offset : float or array_like, optional
            For a model with an offset. One that was named as a column is read from the rows.

        Returns
        -------
        Series or ndarray
            One value for each row, with NaN where a variable is missing.
        """
        which = choice("which", which, ("mean", "linear"))
        parameters = self._parameters()
        fit = parameters.at(self._given(params))
        dataset = self._dataset
        if (
            fit is parameters.fit
            and which == "mean"
            and self._fit
            and self._fit.sieve.level_effects
        ):
            # The absorbed fit gives the same probabilities without any dummies.
            fit = self._fit
        elif exog is None and exog_np is None:
            dataset = self._with_columns
        else:
            dataset = dataset.with_level_columns(with_rows=False)
        points = prediction.points(dataset, exog, exog_np, self._labelled, offset)
        return points.label(prediction.predict(fit, points.x, which, points.mixture))

    hessian_factor = unavailable("hessian_factor", "hessian()")
    expandparams = unavailable("expandparams", "results.sieve_params")
    reduceparams = unavailable("reduceparams", "results.params")
