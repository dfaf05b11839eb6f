"""The kernelized nonparametric binary choice model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, Self

from numpy.typing import ArrayLike

from knpbinary import _pipeline, _settings
from knpbinary._base.arguments import (
    ColumnLike,
    Constraints,
    Control,
    Missing,
    Names,
    Seed,
    Table,
    choice,
    jobs,
)
from knpbinary._base_model import KNPModel
from knpbinary._data import intake
from knpbinary._inference.level_coefficients import moved_to
from knpbinary.results import KNPResults

__all__ = ["KNPBinary"]


class KNPBinary(KNPModel):
    """The model ``P(y = 1) = F(s * v + z @ beta + g(w))``, with g and F unknown.

    Parameters
    ----------
    endog : array_like, (n,)
        The outcome: 0/1, True/False or yes/no; a share from 0 to 1; or with ``trials``, a count of
        successes.
    exog_linear : array_like, (n, 1 + k), or None
        The special regressor v and the linear terms z. A constant does no harm.
    exog_np : array_like, (n, d), optional
        The arguments w of g. Without them the index is linear.
    special : str, int or False, optional
        The name or position of v, whose coefficient s is +1 or -1. By default it is the first
        column that is not constant. If that is absent, two-valued or categorical, or with
        ``False``, the model has no v: it has an intercept, and is on Probit's scale.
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
    trials : int or array_like, (n,), optional
        The number out of which each row's successes are counted. Averages count each trial once,
        but the rows are the independent units.
    offset : array_like, (n,), optional
        A known part of the index. As in Probit, it is in units of the error's scale.
    panel : array_like, (n,), optional
        The person, firm or other unit of each row. Each one's means of the regressors that change
        join the linear terms, and stay fixed in effects. The fit is then clustered by person.
        Terms that always change together, such as age and year dummies, have no effects.
    constraints : dict, optional
        For some numeric variables of g, ``"increasing"`` or ``"decreasing"``, ``"concave"`` or
        ``"convex"``, or a list of one of each. They hold over each variable's range in the data.
    endogenous : str or list of str, optional
        The continuous regressors to instrument. Unnamed columns are x1, x2, ... and w1, w2, ...
    instruments : array_like, (n, j), optional
        The excluded instruments.
    control : {"flexible", "linear"}
        Whether the first stage may bend and its residuals go into g, or both are linear.
    missing : {"none", "raise", "drop"}
        Only ``"drop"`` accepts missing values.

    Notes
    -----
    The basis of g and the order of F are chosen by :meth:`fit`, so the likelihood methods
    refer to the latest fit. ``results.model`` is a copy that stays with its own fit. They take
    ``results.params``, holding g as fitted, or the full ``results.sieve_params``.

    A ``panel``'s means are those of the rows in use. Any that are constant or collinear, as a
    year's is in a balanced panel, are left out. With instruments, both stages hold their means too,
    and each instrument must change within persons. ``cluster`` or ``cov_type`` in :meth:`fit`
    replaces the clusters. New rows need the person's column. Someone in the sample keeps their
    fitted means, and anyone else gets those of the rows given.

    With an ``offset``, ``which="linear"`` includes ``error_dist.scale`` times it. The default then
    chooses between the normal and the smooth distribution alone, since a Hermite distribution does
    not keep Probit's scale.

    ``constraints`` refuse opposite shapes, a category, curvature in a dummy, and a variable that
    shares a term with another, as in ``price:display``. A repeated value's own effect is joined by
    straight lines to the next values, and must fit the shape. So a heap keeps its jump only at an
    end of the range. Under ``spec="paper"``, a constrained Matérn kernel in several variables is
    slow.

    Examples
    --------
    >>> from knpbinary import KNPBinary, simulate
    >>> data = simulate.Design("IIA").sample(1000, rng=0)
    >>> KNPBinary(data.y, data.v, data.w1).fit().nobs
    1000
    """

    _family = "binary"

    def __init__(
        self,
        endog: ArrayLike,
        exog_linear: Table | ArrayLike | None,
        exog_np: Table | ArrayLike | None = None,
        *,
        special: str | int | Literal[False] | None = None,
        spec: Literal["adaptive", "paper"] = "adaptive",
        kernel: Literal["gaussian", "matern32", "matern52"] = "gaussian",
        bandwidth: ArrayLike | Mapping[str, float] | None = None,
        standardize: bool = True,
        w_star: Table | ArrayLike | None = None,
        weights: ColumnLike | None = None,
        freq_weights: ColumnLike | None = None,
        trials: int | ColumnLike | None = None,
        offset: ColumnLike | None = None,
        panel: ColumnLike | None = None,
        constraints: Constraints | None = None,
        endogenous: Names | None = None,
        instruments: Table | ArrayLike | None = None,
        control: Control = "flexible",
        missing: Missing = "none",
    ) -> None:
        dataset = intake.binary(
            intake.Inputs(endog, exog_linear, exog_np),
            special,
            choice("missing", missing, ("none", "raise", "drop")),
            {"weights": weights, "freq_weights": freq_weights, "trials": trials, "offset": offset},
            _settings.endogeneity(control, endogenous, instruments),
            panel,
            constraints,
        )
        options = _settings.model_options(dataset, spec, kernel, bandwidth, standardize, w_star)
        self._begin(dataset, options, (endog, exog_linear, exog_np))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        subset: ArrayLike | None = None,
        *,
        missing: Missing = "drop",
        eval_env: intake.Environment = 0,
        **keywords: Any,
    ) -> Self:
        """Create a model from ``y ~ v + linear terms | nonparametric terms``.

        Parameters
        ----------
        formula : str
            The special regressor is the first linear term as written, if that is continuous.
            Either part may hold ``[endogenous ~ instruments]``. A formula runs code, so use
            only one that you trust.
        data : DataFrame or dict
        subset : array_like, optional
            A boolean mask, or labels of the index.
        missing : {"drop", "none", "raise"}
            Rows are dropped before any transform sees them.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find the formula's functions; 0 is the caller.
        **keywords
            As for :class:`KNPBinary`. The weights, trials, offset and panel also take a column
            name.

        Returns
        -------
        KNPBinary
            The model, ready for :meth:`fit`.

        Examples
        --------
        >>> model = KNPBinary.from_formula("e401k ~ np.log(inc) + marr | age", pensions)
        >>> model.special, model.exog_np_names
        ('np.log(inc)', ['age'])
        """
        given: Any = intake.FormulaInput(
            formula, data, subset, intake.caller_namespace(eval_env, 1)
        )
        return cls(given, None, missing=missing, **keywords)

    def fit(
        self,
        start_params: ArrayLike | None = None,
        *,
        loss: Literal["ml", "ls"] | None = None,
        law: Literal["smooth", "hermite"] | None = None,
        order: int | Sequence[int] | None = None,
        n_components: int | Literal["all"] | Sequence[int | Literal["all"]] | None = None,
        radius: float | Sequence[float] | None = None,
        tuning: Literal["reml", "cv"] | None = None,
        assume_linear: bool = False,
        cov_type: Literal["nonrobust", "HC0", "HC1", "cluster"] | None = None,
        cov_kwds: Mapping[str, ColumnLike | bool] | None = None,
        cluster: ColumnLike | Sequence[ColumnLike] | None = None,
        strata: ColumnLike | None = None,
        use_t: bool | None = None,
        maxiter: int | None = None,
        disp: bool = False,
        rng: Seed = 0,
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
        law : {"smooth", "hermite"}, optional
            The family of the error distribution. By default the data choose among these and
            the normal. ``order`` and ``spec="paper"`` mean the Hermite distribution.
        order, n_components, radius : number or sequence, optional
            The paper's J, m and B: the order of the error distribution, the eigenfunctions kept for
            each kernel, and the bound on the norm of g. A number fixes one, a sequence is searched,
            and ``None`` leaves it to the default search. ``n_components="all"`` keeps them all.
        tuning : {"reml", "cv"}, optional
            Marginal likelihood, or five-fold cross-validation, the default under
            ``spec="paper"``.
        assume_linear : bool
            Whether effects, margins, changes and bands take the terms left of the bar at their
            word. By default they allow for curves in those terms, and for their products with any
            other variable. Setting ``order``, ``n_components``, ``radius``, ``loss="ls"`` or
            ``tuning="cv"`` takes them at their word too. Coefficients, predictions and values in
            money always do.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster"}, optional
            The default is ``"HC0"`` for least squares, sampling weights, shares and trials. For the
            last two, ``"nonrobust"`` assumes the binomial's variance, in the tuning too.
        cov_kwds : dict, optional
            ``groups``, ``use_correction`` and ``df_correction``, as in statsmodels.
        cluster : str or array_like, or a pair of them, optional
            The clusters, which the tuning, the covariance and the bootstrap all respect. A pair
            clusters in two ways.
        strata : str or array_like, optional
            The strata within which the clusters, or else the rows, were sampled.
        use_t : bool, optional
            Whether p-values and intervals use Student's distribution, as in statsmodels.
        maxiter : int, optional
            The most Newton steps in the final fit.
        disp : bool
            Whether to print the outcome of the optimisation.
        rng : int or numpy.random.Generator
            The source of the folds.
        n_jobs : int, optional
            Workers for cross-validation. The result does not depend on it.

        Returns
        -------
        KNPResults

        Notes
        -----
        Every combination of the grids that are given is tried. Settings left at ``None`` are
        searched one at a time along their default grids, until nothing improves. Each fold builds
        its basis from its own training rows, keeps clusters whole, and takes its part of each
        stratum. With two clustering variables, the one with more clusters is kept whole.

        An ``n_components`` above the rank fits at the rank, which ``tuning`` reports. Under the
        default, a curve in one variable has at most 60 components, and two fewer than the variable
        has values.

        Under the default, ``radius`` bounds the norm on top of the learnt penalties.
        ``tuning="cv"`` learns the penalties within each fold and cross-validates the rest, over
        Hermite distributions unless ``law="smooth"``. With ``loss="ls"``, the penalties are learnt
        from the likelihood, and the final fit is by least squares. The optimum from
        ``start_params`` is judged by its marginal likelihood.

        Under ``spec="paper"``, that optimum is judged by its loss, and ``tuning="reml"`` scores the
        bound as the ridge penalty that it implies.

        ``"nonrobust"`` takes the variance of the score that the model implies, also under least
        squares or weights. Clustered covariances have statsmodels' small-sample factor. Beyond
        plain Probit they also have a first-order jackknife term, and shares have a correction for
        each row's leverage. ``use_correction=False`` turns these off. Under clusters, ``use_t`` and
        ``f_test`` have as many degrees of freedom as there are clusters, less one or less the
        strata. With two clustering variables, the smaller number counts.

        Examples
        --------
        >>> model = KNPBinary.from_formula("e401k ~ np.log(inc) + marr | age", pensions)
        >>> model.fit().converged
        True
        >>> model.fit(order=0, cov_type="HC0").params.index.tolist()
        ['marr', 'error_loc', 'error_scale']
        """
        options = _settings.fit_options(
            self._options,
            loss=loss,
            tuning=tuning,
            law=law,
            order=order,
            n_components=n_components,
            radius=radius,
            assume_linear=assume_linear,
            maxiter=maxiter,
            rng=rng,
        )
        dataset, design = _settings.design(
            self._dataset,
            options,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            cluster=cluster,
            strata=strata,
            use_t=use_t,
        )
        restart = None if start_params is None else partial(moved_to, dataset, start_params)
        fitted = _pipeline.fit_model(dataset, options, design, jobs(n_jobs), restart)
        dataset = fitted.dataset
        fit = fitted.main.reported
        if not self._bound:
            # A fit on other rows, or on other residuals, belongs to results.model alone.
            self._remember(fit if self._dataset.has_columns_of(dataset) else None)
        results = KNPResults(self._copy(dataset=dataset, fit=fit, bound=True), fitted)
        if disp:
            outcome = "converged" if results.converged else "did not converge"
            print(f"The fit {outcome} with mean loss {results.objective:.6f}.")
        for note in fitted.notes:
            note.warn()
        return results
