"""The kernelized nonparametric binary choice model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from knpbinary import _settings, exceptions, storage
from knpbinary._arrays import Array
from knpbinary._data import intake
from knpbinary._data.dataset import Dataset
from knpbinary._estimation import tuning as search
from knpbinary._estimation.options import Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._inference import prediction
from knpbinary._inference.fitted import analyse, make_sample
from knpbinary._inference.parameters import Parameters, loglike_rows
from knpbinary._parallel import LARGE, one_blas_thread
from knpbinary._report.estimates import unavailable
from knpbinary.results import KNPResults

__all__ = ["KNPBinary"]


class KNPBinary(GenericLikelihoodModel):
    """The model ``P(y = 1) = F(s * v + z @ beta + g(w))``, with g and F unknown.

    Parameters
    ----------
    endog : array_like, (n,)
        The outcome: 0/1, True/False or yes/no.
    exog_linear : array_like, (n, 1 + k)
        The special regressor v and the linear terms z. A constant does no harm.
    exog_np : array_like, (n, d), optional
        The arguments w of g. Without them the index is linear.
    special : str or int, optional
        The name or position of v, whose coefficient s is +1 or -1. By default it is the
        first column that is not constant.
    spec : {"adaptive", "paper"}
        ``"adaptive"`` suits data in any units. ``"paper"`` is the published estimator, which
        needs v to raise the probability and the error to be of about unit scale.
    kernel : {"gaussian", "matern32", "matern52"}
    bandwidth : float or array_like, (d,), optional
        In standard deviations of w, or in its own units without ``standardize``. By default
        it is learnt for each variable, and is 1 under ``spec="paper"``.
    standardize : bool
        Whether the kernel sees w in standard deviations.
    w_star : float, array_like or dict, optional
        The point at which g is zero, in the data's units. The default is the mean of w.
    weights : array_like, (n,), optional
        Sampling weights. Their scale plays no part.
    freq_weights : array_like, (n,), optional
        How many observations each row stands for.
    missing : {"none", "raise", "drop"}
        Only ``"drop"`` accepts missing values.

    Notes
    -----
    The basis of g and the order of F are chosen by :meth:`fit`, so the likelihood methods
    refer to the latest fit. ``results.model`` is a copy that stays with its own fit. They take
    ``results.params``, holding g as fitted, or the full ``results.sieve_params``.
    """

    def __init__(
        self,
        endog: Any,
        exog_linear: Any,
        exog_np: Any = None,
        *,
        special: str | int | None = None,
        spec: str = "adaptive",
        kernel: str = "gaussian",
        bandwidth: Any = None,
        standardize: bool = True,
        w_star: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "none",
    ) -> None:
        shared = (
            special,
            _settings.choice("missing", missing, ("none", "raise", "drop")),
            weights,
            freq_weights,
        )
        if isinstance(endog, intake.FormulaInput):
            dataset = intake.from_formula(endog, *shared)
        else:
            dataset = intake.from_arrays(endog, exog_linear, exog_np, *shared)
        labelled = any(map(intake.is_labelled, (endog, exog_linear, exog_np))) or bool(
            dataset.recipe.formula
        )
        options = _settings.model_options(dataset, spec, kernel, bandwidth, standardize, w_star)
        self._attach(dataset, options, labelled)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: Any = 0,
        **keywords: Any,
    ) -> KNPBinary:
        """Create a model from ``y ~ v + linear terms | nonparametric terms``.

        Parameters
        ----------
        formula : str
            The special regressor is the first linear term as written. A formula runs code,
            so use only one that you trust.
        data : DataFrame or dict
        subset : array_like, optional
            A boolean mask, or labels of the index.
        missing : {"drop", "none", "raise"}
            Rows are dropped before any transform sees them.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find the formula's functions; 0 is the caller.
        **keywords
            As for :class:`KNPBinary`. Both kinds of weights also take a column name.
        """
        given = intake.FormulaInput(formula, data, subset, intake.caller_namespace(eval_env, 1))
        return cls(given, None, missing=missing, **keywords)

    def _attach(
        self,
        dataset: Dataset,
        options: Options,
        labelled: bool,
        fit: Fit | None = None,
        bound: bool = False,
    ) -> None:
        """Set up the statsmodels side. A ``bound`` model stays with the fit of one result."""
        self._dataset, self._options, self._labelled, self._bound = (
            dataset,
            options,
            labelled,
            bound,
        )
        names = [column.name for column in dataset.coding.linear]
        y, x = dataset.y, dataset.x
        if y is None or x is None:
            super().__init__(np.zeros(1), np.zeros((1, len(names))), hasconst=False)
            self.endog = self.exog = self.data.endog = self.data.exog = None
        else:
            super().__init__(y, x.linear, hasconst=False)
        self.exog_np = None if x is None or not x.w.shape[1] else x.w
        self._data_attr.append("exog_np")
        self.data.xnames, self.data.ynames = names, dataset.outcome
        self.formula, self.spec, self.special = dataset.recipe.formula, options.spec, names[0]
        self.exog_np_names = [column.name for column in dataset.coding.nonparametric]
        self.nparams = 0
        self._remember(fit)

    def _remember(self, fit: Fit | None) -> None:
        self._fit = fit
        if fit is not None:
            self.data.param_names = self._names = Parameters(fit).names(self.exog_names[1:])
            self.nparams = len(self._names)

    @classmethod
    def _assemble(cls, *state: Any) -> KNPBinary:
        model = cls.__new__(cls)
        model._attach(*state)
        return model

    def _state(self) -> list[Any]:
        return [self._dataset, self._options, self._labelled, self._fit, self._bound]

    def __reduce__(self) -> tuple[Any, ...]:
        return storage._reduce("model", self._state())

    def initialize(self) -> None:
        """Do nothing: the degrees of freedom are known only after a fit."""

    def fit(
        self,
        start_params: Any = None,
        *,
        loss: str | None = None,
        order: Any = None,
        n_components: Any = None,
        radius: Any = None,
        tuning: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        rng: Any = 0,
        n_jobs: int | None = None,
    ) -> KNPResults:
        """Tune and estimate the model.

        Parameters
        ----------
        start_params : array_like, optional
            A further start at the chosen tuning, laid out as ``params`` or ``sieve_params``.
            The better optimum is kept.
        loss : {"ml", "ls"}, optional
            Likelihood, or least squares, the default under ``spec="paper"``.
        order, n_components, radius : number or sequence, optional
            The paper's J, m and B: the order of the error law, the eigenfunctions kept for each
            kernel, and the bound on the norm of g. A number fixes one, a sequence is searched,
            and ``None`` leaves it to the default search. ``n_components="all"`` keeps them all.
        tuning : {"reml", "cv"}, optional
            Marginal likelihood, or five-fold cross-validation, the default under
            ``spec="paper"``.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            The default is ``"HC0"`` for least squares or sampling weights.
        cov_kwds : dict, optional
            ``groups`` and ``use_correction``, as in statsmodels.
        cluster : str or array_like, optional
            The clusters, which the tuning, the covariance and the bootstrap all respect.
        maxiter : int, optional
            The most Newton steps in the final fit.
        disp : bool
            Whether to print the outcome of the optimisation.
        rng : int or numpy.random.Generator
            The source of the folds and of the tests' null draws.
        n_jobs : int, optional
            Workers for cross-validation. The result does not depend on it.

        Returns
        -------
        KNPResults
        """
        options = _settings.fit_options(
            self._options,
            loss=loss,
            tuning=tuning,
            order=order,
            n_components=n_components,
            radius=radius,
            maxiter=maxiter,
            rng=rng,
        )
        cov_type, groups, correct = _settings.covariance_request(cov_type, cov_kwds, cluster)
        dataset = self._dataset
        if groups is not None:
            dataset, groups = intake.with_clusters(dataset, groups)
        sample = make_sample(dataset, groups)
        cov_type = cov_type or ("HC0" if options.loss == "ls" or sample.weighted else "nonrobust")
        restart = None if start_params is None else lambda fit: Parameters(fit).at(start_params)
        estimate = search.estimate(sample, options, _settings.jobs(n_jobs), restart)
        names = [column.name for column in dataset.coding.linear + dataset.coding.nonparametric]
        with one_blas_thread(len(sample.y) < LARGE):
            fitted = analyse(sample, options, estimate, names, cov_type, correct)
        if not self._bound and dataset is self._dataset:
            self._remember(estimate.fit)
        model = self._assemble(dataset, self._options, self._labelled, estimate.fit, True)
        results = KNPResults(model, fitted)
        if disp:
            outcome = "converged" if results.converged else "did not converge"
            print(f"The fit {outcome} with mean loss {results.objective:.6f}.")
        for note in fitted.notes:
            if note.warning:
                exceptions._warn(note.text, getattr(exceptions, note.warning))
        return results

    def _parameters(self) -> Parameters:
        if self._fit is None:
            raise ValueError(
                "The parameters are defined by a fit. Call fit(), then use results.model."
            )
        return Parameters(self._fit)

    def _sample(self) -> Sample:
        return make_sample(self._dataset, None)

    def loglikeobs(self, params: Any) -> Array:
        """The weighted log-likelihood of each row, (n,)."""
        return loglike_rows(self._parameters().at(params), self._sample())

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without penalties and whichever loss was fitted."""
        return float(self.loglikeobs(params).sum())

    def nloglikeobs(self, params: Any) -> Array:
        """Minus :meth:`loglikeobs`."""
        return -self.loglikeobs(params)

    def score_obs(self, params: Any) -> Array:
        """The gradient of :meth:`loglikeobs`, (n, len(params))."""
        return self._parameters().score_rows(np.asarray(params), self._sample())

    def score(self, params: Any) -> Array:
        """The gradient of :meth:`loglike`."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """The Hessian of :meth:`loglike`. For inference use ``results.cov_params()``."""
        return self._parameters().hessian(np.asarray(params), self._sample())

    def information(self, params: Any) -> Array:
        """The observed information, minus :meth:`hessian`."""
        return -self.hessian(params)

    def predict(
        self, params: Any, exog: Any = None, exog_np: Any = None, which: str = "mean"
    ) -> Array | pd.Series:
        """Probabilities, or with ``which="linear"`` the index, at the given parameters."""
        which = _settings.choice("which", which, ("mean", "linear"))
        points = prediction.points(self._dataset, exog, exog_np, self._labelled)
        return points.label(prediction.predict(self._parameters().at(params), points.x, which))

    hessian_factor = unavailable("hessian_factor", "hessian()")
    expandparams = unavailable("expandparams", "results.sieve_params")
    reduceparams = unavailable("reduceparams", "results.params")
