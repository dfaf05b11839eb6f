"""The base of results and effects: estimates with intervals, as statsmodels presents them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from knpbinary import storage
from knpbinary._base.arguments import File, Restrictions, Unavailable
from knpbinary._base.arrays import Array
from knpbinary._base.labels import without_float_levels
from knpbinary._design import syntax
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._report import table_makers
from knpbinary._report.tables import LOPSIDED, Displayed, Report, estimates_table, level

_FRAME_COLUMNS = ["effect", "std_err", "z", "pvalue", "ci_lower", "ci_upper"]
# From this stretch of an interval on, its p-value visibly differs from that of z.
_STRETCHED = 1.01


def unavailable(name: str, instead: str, *, attribute: bool = False) -> Any:
    """A method or property that raises with the name of what to use."""

    def refuse(self: Any, *args: Any, **keywords: Any) -> None:
        raise Unavailable(f"{name} does not apply to this model. Use {instead}.")

    refuse.__doc__ = f"Not available: use ``{instead}``."
    return property(refuse) if attribute else refuse


def stand_in(names: list[str], outcome: str) -> SimpleNamespace:
    """As much of a model as statsmodels' tests and table makers read."""
    data = SimpleNamespace(param_names=names, cov_names=names, xnames=names)
    return SimpleNamespace(data=data, exog_names=names, endog_names=outcome)


def level_notes(sampling_dist: SamplingDistribution, alpha: float) -> list[str]:
    """A warning if the draws are too few for intervals at this level."""
    draws_in_tail = (len(sampling_dist.deviations) + 1) * alpha / 2
    if not sampling_dist.by_quantiles or draws_in_tail >= 1 - 1e-9:
        return []
    return [
        f"Warning: {len(sampling_dist.deviations)} draws are too few for {level(alpha)} "
        f"intervals, whose ends assume a normal tail. Take at least {np.ceil(2 / alpha - 1):.0f}."
    ]


class WaldResults(LikelihoodModelResults, ResultsWrapper):
    """Named estimates whose intervals come from a :class:`SamplingDistribution`.

    Table makers look for statsmodels' wrapper class. These objects label their own output,
    so they take its type and none of its forwarding.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    df_resid_inference: float
    #: The rows that ``summary_col`` puts under the estimates.
    default_model_infos: ClassVar = {"N": lambda estimates: f"{estimates.nobs:.0f}"}

    def __init__(
        self,
        model: Any,
        values: Array,
        sampling_dist: SamplingDistribution,
        names: list[str],
        labelled: bool,
        absorbed: list[str],
    ) -> None:
        self._values = values
        self._sampling_dist = sampling_dist
        self._names = names
        self._labelled = labelled
        self.__maketables_fixef_string__ = "+".join(absorbed) or None
        params = self._series(values)
        if labelled:
            params.index = table_makers.mentioning(params.index, absorbed)
        LikelihoodModelResults.__init__(self, model, params)
        del self.normalized_cov_params

    @cached_property
    def normalized_cov_params(self) -> Array:
        """The joint covariance as an array, under statsmodels' name."""
        return self._sampling_dist.cov

    def _index(self) -> pd.Index:
        return pd.Index(self._names)

    def _series(self, values: Array) -> Any:
        if self._labelled:
            return pd.Series(values, self._index(), dtype=float, copy=True)
        return values.copy()

    def _plain(self) -> Any:
        """A bare statsmodels result on arrays, with zeros for what has no estimate."""
        model = stand_in(self._names, self.model.endog_names)
        values = self._sampling_dist.centred(self._values)
        plain = LikelihoodModelResults(
            model, np.nan_to_num(values), np.nan_to_num(self._sampling_dist.cov)
        )
        plain.df_resid = self.df_resid_inference
        plain.use_t = self.use_t
        return plain

    def _labels(self) -> list[str]:
        """The names as tables print them."""
        return self._names

    def _restrictions(self, given: Restrictions) -> tuple[Array, Array]:
        try:
            return syntax.restrictions(self._names, given)
        except ValueError:
            if isinstance(given, list | tuple) and all(isinstance(part, str) for part in given):
                given = ", ".join(map(str, given))
            return syntax.restrictions(self._labels(), without_float_levels(given))

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals use Student's t, and not the normal. It can be set."""
        return bool(np.isfinite(self._sampling_dist.df))

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._set_use_t(bool(value))

    def _set_use_t(self, use_t: bool) -> None:
        df = self.df_resid_inference if use_t else np.inf
        self._sampling_dist = replace(self._sampling_dist, df=df)

    @property
    def bse(self) -> pd.Series | Array:
        """Standard errors."""
        if self.__maketables_fixef_string__:
            # This is the first that maketables asks of a result.
            table_makers.introduce_to_maketables()
        return self._series(self._sampling_dist.se)

    @property
    def tvalues(self) -> pd.Series | Array:
        """The estimates over their standard errors."""
        return self._series(self._sampling_dist.z(self._values))

    @property
    def pvalues(self) -> pd.Series | Array:
        """The ``alpha`` at which :meth:`conf_int` just leaves out zero, or one for a ratio."""
        return self._series(self._sampling_dist.pvalues(self._values))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame | Array:
        """Confidence intervals at level ``1 - alpha``, from the draws after a bootstrap.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame or ndarray
            The lower and the upper end for each estimate.
        """
        bounds = self._sampling_dist.bounds(self._values, alpha)
        return pd.DataFrame(bounds, self._index()) if self._labelled else bounds

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: int | Sequence[int] | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | Array:
        """The joint covariance; the arguments are those of statsmodels.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix R, for the covariance of ``R @ params``.
        column : int or sequence of int, optional
            The positions of the estimates that are wanted.
        scale : float, optional
            A factor for the covariance.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        other : array_like, optional
            A second matrix, for the covariance of ``r_matrix @ params`` with ``other @ params``.

        Returns
        -------
        DataFrame or ndarray
            The covariance, with labels if it is that of all the estimates.
        """
        plain = self._plain()
        plain.normalized_cov_params = self._sampling_dist.cov
        out = plain.cov_params(r_matrix, column, scale, cov_p, other)
        whole = r_matrix is None and column is None
        return pd.DataFrame(out, self._index(), self._index()) if self._labelled and whole else out

    def t_test(
        self, r_matrix: Restrictions, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one by one, given as a matrix or a string of names.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions on the names, such as ``"a = b, c = 0"``; a matrix R for ``R @ params =
            0``; or a pair ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        use_t : bool, optional
            Whether to use Student's distribution. The default is the result's own setting.

        Returns
        -------
        ContrastResults
            With ``effect``, ``sd``, ``pvalue`` and ``conf_int()`` for each restriction.

        Examples
        --------
        >>> gap = res.margins(at={"marr": [0, 1]}).t_test([-1, 1])
        >>> gap.effect.round(2).tolist()
        [-0.04]
        """
        matrix, null = self._restrictions(r_matrix)
        if cov_p is not None:
            return self._plain().t_test((matrix, null), cov_p=cov_p, use_t=use_t)
        sampling_dist = self._sampling_dist
        if use_t is not None:
            sampling_dist = replace(sampling_dist, df=self.df_resid_inference if use_t else np.inf)
        effect = matrix @ np.nan_to_num(self._values)
        effect[(matrix != 0) @ np.isnan(self._values)] = np.nan
        return _Contrast(effect, null.ravel(), matrix, sampling_dist)

    def wald_test(
        self,
        r_matrix: Restrictions,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly, by a chi-square, or by F under ``use_t``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions on the names, such as ``"a = b, c = 0"``; a matrix R for ``R @ params =
            0``; or a pair ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        invcov : array_like, optional
            The inverse covariance of the restrictions, if it is at hand.
        use_f : bool, optional
            Whether to give the F form of the test.
        df_constraints : int, optional
            The degrees of freedom, if some restrictions are redundant.
        scalar : bool
            Whether the statistic is a plain number, and not an array.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        matrix, null = self._restrictions(r_matrix)
        if (lacking := matrix.any(axis=0) & np.isnan(self._sampling_dist.se)).any():
            names = ", ".join(np.array(self._names)[lacking])
            raise ValueError(
                f"There is no estimate of {names}, as summary() explains. Test the others."
            )
        return self._plain().wald_test((matrix, null), cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(
        self,
        r_matrix: Restrictions,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
    ) -> ContrastResults:
        """:meth:`wald_test` in its F form.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions on the names, such as ``"a = b, c = 0"``; a matrix R for ``R @ params =
            0``; or a pair ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        invcov : array_like, optional
            The inverse covariance of the restrictions, if it is at hand.

        Returns
        -------
        ContrastResults
            With ``fvalue`` and ``pvalue``.
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def _frame(self, alpha: float) -> pd.DataFrame:
        columns = [self._values, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(columns), self._index(), _FRAME_COLUMNS)

    def _printed_frame(self, alpha: float) -> pd.DataFrame:
        return self._frame(alpha).assign(mark=_marks(self._sampling_dist))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write to a path or an open binary file. If that fails, an existing file is left intact.

        As in statsmodels, ``remove_data=True`` also calls :meth:`remove_data` on this object.

        Parameters
        ----------
        fname : str, Path or binary file
            The file.
        remove_data : bool
            Whether to drop the estimation data first.

        Examples
        --------
        >>> import io
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> res.load(io.BytesIO(file.getvalue())).llf == res.llf
        True
        """
        if remove_data:
            self.remove_data()
        storage._save(self, fname)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Read what :meth:`save` wrote. A file can run code: open only those that you trust.

        Parameters
        ----------
        fname : str, Path or binary file
            The file.

        Returns
        -------
        KNPBinary, KNPResults or KNPEffects
            Whichever was saved.
        """
        return storage.load(fname)

    wald_test_terms = unavailable("wald_test_terms", "wald_test() on the names of a term")
    t_test_pairwise = unavailable("t_test_pairwise", "t_test() on the names of two levels")


def _marks(sampling_dist: SamplingDistribution, tests_zero: Array | bool = True) -> Array:
    """For each estimate, the word for an interval or a test that is not the usual one, or ""."""
    marks = np.full(sampling_dist.deviations.shape[1], "", dtype=object)
    if sampling_dist.stretch is not None:
        marks[sampling_dist.stretch.max(axis=1) > _STRETCHED] = LOPSIDED
    if sampling_dist.signs is not None:
        marks[(sampling_dist.signs != 0) & tests_zero] = "one-sided"
    return marks


class _Contrast(Displayed, ContrastResults):
    """statsmodels' t test, with the p-values and intervals of the estimates' own table.

    A restriction on one estimate alone has that estimate's kind of interval, whatever it is.
    """

    def __init__(
        self, effect: Array, null: Array, matrix: Array, of_estimates: SamplingDistribution
    ) -> None:
        self._null = null
        self._combined = of_estimates.combined(matrix)
        self._is_alone = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) == 1)
        self._alone = of_estimates.take(matrix[self._is_alone].argmax(axis=1))
        alone = (effect[self._is_alone], null[self._is_alone])
        ratio = self._combined.z(effect, null)
        pvalue = self._combined.pvalues(effect, null)
        if self._is_alone.any():
            ratio[self._is_alone] = self._alone.z(*alone)
            pvalue[self._is_alone] = self._alone.pvalues(*alone)
        self._marks = _marks(self._combined)
        self._marks[self._is_alone] = _marks(self._alone, null[self._is_alone] == 0)

        sd = self._combined.se
        if len(sd) == 1:
            # statsmodels gives the error and the ratio of a single restriction two dimensions.
            sd, ratio = sd[None], ratio[None]
        if np.isinf(of_estimates.df):
            super().__init__(effect=effect, sd=sd, statistic=ratio, distribution="norm")
        else:
            super().__init__(effect=effect, sd=sd, t=ratio, df_denom=of_estimates.df)
        self.pvalue = np.squeeze(pvalue)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals for the restrictions' left sides."""
        bounds = self._combined.bounds(self.effect, alpha)
        if self._is_alone.any():
            bounds[self._is_alone] = self._alone.bounds(self.effect[self._is_alone], alpha)
        return bounds

    def _display(self) -> Report:
        columns = [self.effect, self.sd, self.statistic, self.pvalue]
        numbers = np.column_stack([*map(np.ravel, columns), self.conf_int()])
        frame = pd.DataFrame(numbers, self.c_names, _FRAME_COLUMNS).assign(mark=self._marks)
        table = estimates_table(
            frame, "coef", 0.05, use_t=self.distribution == "t", null=self._null
        )
        return Report("Test for Constraints", [table], [])

    __str__ = Displayed.__repr__
