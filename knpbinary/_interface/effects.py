"""The methods of the results that give effects on the probability."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from knpbinary._base.arrays import Array
from knpbinary._base.types import ColumnLike, Held, Names, Per, Regions, Scenarios, Table
from knpbinary._inference import prediction
from knpbinary._inference.effects import averaging, counterfactuals, get_margeff, margins, requests
from knpbinary._inference.effects.regions import find_regions, outside_notes
from knpbinary._inference.fitted import ResultsData
from knpbinary._inputs import intake, newdata
from knpbinary._interface import settings
from knpbinary._report import comparing
from knpbinary._report.comparison import ProbitComparison
from knpbinary._report.effects import KNPEffects, estimated_effects, tabled
from knpbinary._report.fit_statistics import FitStatistics
from knpbinary._report.labels import LevelLabels, has_float_levels
from knpbinary._report.views import RowEffects
from knpbinary.exceptions import ValueWarning, _warn

if TYPE_CHECKING:
    from marginaleffects.classes import ModelAbstract


class Effects(FitStatistics):
    """Effects by row, on average, and beside Probit's."""

    def partial_effects(
        self,
        variables: Names | None = None,
        data: Table | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Each variable's effect on the fitted probability, by row of ``data`` or of the sample.

        It is NaN, with a warning, where it is not defined or cannot be estimated. ``offset`` is as
        in :meth:`predict`. With instruments, a row of the sample keeps its own residual, and a row
        of ``data`` is averaged over all of them.
        """
        dataset = self._dataset
        if data is None:
            used, _, x = dataset.held()
            rows = newdata.new_rows(dataset.coding, used.frame, None)
            rows = newdata.with_offset(dataset, rows, None, x.offset if offset is None else offset)
        else:
            rows = newdata.new_rows(dataset.coding, data, None)
            rows = newdata.with_offset(dataset, rows, data, offset)
            w = dataset.coding.matrix(rows.data, dataset.coding.nonparametric)
            newdata.warn_if_outside(dataset, w)
        frame = rows.data if dataset.rows is None else dataset.rows.frame
        coding = dataset.coding.within(rows.data.columns)
        known = {name: dataset.variables[name] for name in coding.variables(coding.all_columns)}
        wanted = counterfactuals.list_effects(
            known, counterfactuals.usual_variables(coding), variables
        )
        changes = counterfactuals.Counterfactuals(coding, known, rows.data, wanted, rows.offset)
        if (over := prediction.mixture(dataset)) is None:
            values = self._by_row(changes)
        elif data is None:
            own = dataset.table()[rows.complete].reset_index(drop=True)
            values = self._by_row(replace(changes, data=own))
        else:
            values = over.mean(self._by_row(changes.at_nodes(over.nodes)))
        labels = [effect.label for effect in wanted]
        columns = LevelLabels(labels) if has_float_levels(labels, frame) else labels
        return pd.DataFrame(rows.spread(values), rows.index, columns)

    def _by_row(self, changes: counterfactuals.Counterfactuals) -> Array:
        separated = self._fitted.separated
        values = averaging.row_values(self._fitted.estimate.fit, changes.quantities(separated))
        if notes := changes.explain(np.isnan(values), separated).values():
            _warn(" ".join(notes), ValueWarning)
        return values.T

    def ape(
        self,
        variables: Names | None = None,
        *,
        weights: ColumnLike | None = None,
        per: Per = None,
        bias_correction: bool = True,
        at: Scenarios | None = None,
        trim: float | None = None,
    ) -> KNPEffects:
        """Average partial effects on the probability.

        Parameters
        ----------
        variables : str or list of str, optional
            Variables of the data; all by default. A two-valued or categorical one gets the change
            from its base level, and any other the derivative, through all of its terms.
        weights : str or array_like, optional
            Weights for the average, on top of those of the model.
        per : {None, "sd"}
            With ``"sd"``, derivatives are per standard deviation.
        bias_correction : bool
            Whether to correct for smoothing bias, and for the curves and products that the fit
            left out. Without it, the estimate is the mean of :meth:`partial_effects`, and its
            interval covers less often than it claims.
        at : dict, optional
            Values at which to hold some variables, as in :meth:`margins`.
        trim : float, optional
            The share of rows that a derivative leaves out at each end of its own variable.

        Examples
        --------
        >>> res.ape(["inc", "marr"]).params.round(2).to_dict()
        {'inc': 0.01, 'marr': -0.04}
        """
        request = requests.averages(self._dataset, variables, None, weights, per, at)
        request, fitted = self._effect_fits.prepare(request, {})
        request = requests.trimmed(request, self._dataset, trim)
        title = f"{'Average' if weights is None else 'Weighted average'} partial effects"
        return estimated_effects(title, request, self._dataset, fitted, bias_correction)

    def cape(
        self,
        variables: Names | None,
        *,
        where: Regions | None = None,
        by: ColumnLike | None = None,
        per: Per = None,
        bias_correction: bool = True,
        at: Scenarios | None = None,
        trim: float | None = None,
    ) -> KNPEffects:
        """Average partial effects within regions, with their joint covariance.

        Parameters
        ----------
        variables, per, bias_correction, at, trim
            As in :meth:`ape`.
        where : str, mask, or a list or dict of them
            Queries such as ``"age < 40"`` on any column of the data, or boolean masks. In a
            query, ``@name`` is a variable of your own.
        by : str, list of str or array_like
            A column whose groups are the regions, or the names of several to cross.

        Returns
        -------
        KNPEffects
            Rows by variable and then by region in the order given, named as ``age | age < 40``.

        Examples
        --------
        >>> ages = res.cape("age", where={"young": "age < 40", "old": "age >= 40"})
        >>> bool(ages.t_test("age | young = age | old").pvalue < 0.01)
        True
        """
        regions = find_regions(self._dataset, where, by)
        request = requests.averages(self._dataset, variables, regions, None, per, at)
        request, fitted = self._prepared(request, regions, where, by)
        request = requests.trimmed(request, self._dataset, trim)
        title = "Conditional average partial effects"
        return estimated_effects(title, request, self._dataset, fitted, bias_correction)

    def _prepared(
        self,
        request: requests.Request,
        regions: dict[str, Array],
        where: Regions | None,
        by: ColumnLike | None,
    ) -> tuple[requests.Request, ResultsData]:
        """A request over regions with all its notes, and the fit that is to answer it."""
        notes = request.notes + outside_notes(self._dataset, where, by)
        return self._effect_fits.prepare(replace(request, notes=notes), regions)

    def _regions(self, where: Regions | None, by: ColumnLike | None) -> dict[str, Array]:
        return {} if where is None and by is None else find_regions(self._dataset, where, by)

    def margins(
        self,
        at: Scenarios | None = None,
        *,
        by: ColumnLike | None = None,
        where: Regions | None = None,
    ) -> KNPEffects:
        """Average predicted probabilities, with their joint covariance.

        Parameters
        ----------
        at : dict, optional
            For some variables, a value, a function of the data that gives one for each row, or a
            list of either. Lists cross, the last name varying fastest. The other variables keep
            each row's own values.
        by, where
            As in :meth:`cape`. Regions are those of the data as they are.

        Examples
        --------
        >>> res.margins(at={"age": [30, 50], "marr": 1}).params.index.tolist()
        ['age = 30, marr = 1', 'age = 50, marr = 1']
        """
        dataset = self._dataset
        regions = self._regions(where, by)
        request = margins.margins(dataset, at, regions)
        request, fitted = self._prepared(request, regions, where, by)
        found = requests.answer(request, dataset, fitted)
        found = found._replace(spread=replace(found.spread, probabilities=True))
        title = f"Average predicted P({dataset.outcome} = 1)"
        return tabled(title, request, found, dataset, fitted, method="margin")

    def change(
        self,
        variables: Names | None,
        step: float | Literal["sd"] | tuple[float | str, float | str] = 1,
        *,
        by: ColumnLike | None = None,
        where: Regions | None = None,
        at: Scenarios | None = None,
        scale: Literal["difference", "ratio", "odds"] = "difference",
    ) -> KNPEffects:
        """How the average probability changes as each variable takes a step.

        Parameters
        ----------
        variables : str or list of str
        step : number, "sd" or a pair
            What is added to each row's value, or the values to go from and to. Without a pair, a
            two-valued or categorical variable goes from its base to each other level.
        by, where, at
            As in :meth:`margins`.
        scale : {"difference", "ratio", "odds"}
            How the two averages are compared. A ratio's interval is formed on the log scale, and
            its z and p-value test a ratio of one.

        Examples
        --------
        >>> res.change("inc", (20, 60), scale="ratio").params.round().tolist()
        [2.0]
        """
        dataset = self._dataset
        scale = settings.choice("scale", scale, tuple(margins.SCALES))
        regions = self._regions(where, by)
        request, labels = margins.changes(dataset, variables, step, at, regions)
        request = replace(request, link=margins.SCALES[scale])
        request, fitted = self._prepared(request, regions, where, by)
        found = margins.compared(requests.answer(request, dataset, fitted), scale)
        kind = {"ratio": "Risk", "odds": "Odds"}.get(scale)
        title = (
            f"{kind} ratios of P({dataset.outcome} = 1)" if kind else "Average effects of changes"
        )
        request = replace(request, labels=labels)
        return tabled(title, request, found, dataset, fitted, method=scale if kind else None)

    def get_margeff(
        self,
        at: Literal["overall", "mean", "median", "zero", "all"] = "overall",
        method: Literal["dydx", "eyex", "dyex", "eydx"] = "dydx",
        atexog: Mapping[str | int, Held | Sequence[Held]] | None = None,
        dummy: bool = True,
        count: bool = False,
    ) -> KNPEffects | RowEffects:
        """Marginal effects in Probit's spelling.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average over the sample, or evaluate with each variable at that value. ``"all"`` gives
            each row's effects, as ``margeff`` and ``summary_frame()``, with no standard errors.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        atexog : dict, optional
            Values at which to hold some variables, by name. Lists cross, as in :meth:`margins`.
        dummy : bool
            Whether a two-valued variable gets the discrete change. Probit's default is ``False``.
        count : bool
            Whether a count gets half the change from one unit less to one more, as in Probit.

        Examples
        --------
        >>> res.get_margeff(at="mean", method="eyex").params.round(1)["inc"].item()
        0.6
        """
        at = settings.choice("at", at, ("overall", "mean", "median", "zero", "all"))
        method = settings.choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
        given = dict(atexog or {})
        request = get_margeff.marginal(self._dataset, at, method, given, dummy=dummy, count=count)
        if at == "all":
            values, index = self._by_row(request.moves), self._dataset.held()[0].frame.index
            return RowEffects(pd.DataFrame(values * request.scale, index, request.labels))
        fitted = self._fitted.for_effects
        if at == "overall":
            request, fitted = self._effect_fits.prepare(request, {})
        title = f"Marginal effects ({at})"
        return estimated_effects(title, request, self._dataset, fitted, True, method)

    def compare_probit(
        self,
        variables: Names | None = None,
        *,
        where: Regions | None = None,
        by: ColumnLike | None = None,
        per: Per = None,
        benchmark: str | None = None,
        link: Literal["probit", "logit"] = "probit",
        holdout: bool = False,
        n_jobs: int | None = None,
    ) -> ProbitComparison:
        """Compare with Probit and the linear probability model, and test Probit's assumptions.

        Parameters
        ----------
        variables, where, by, per
            As in :meth:`ape` and :meth:`cape`. Regions are shown after the whole sample.
        benchmark : str, optional
            The formula of the models to compare with, such as ``"y ~ inc + age + I(age**2)"``. By
            default they take every term of this one linearly.
        link : {"probit", "logit"}
        holdout : bool
            Whether to add the five-fold held-out log loss, which costs five more fits.
        n_jobs : int, optional
            Workers for those fits.

        Examples
        --------
        >>> list(res.compare_probit().effects)
        ['KNP', 'Probit', 'LPM']
        """
        dataset, regions = self._dataset, None
        if where is not None or by is not None:
            regions = {"": np.arange(len(dataset.held()[1]))} | find_regions(dataset, where, by)
        request = requests.averages(dataset, variables, regions, None, per)
        request, answering = self._prepared(request, regions or {}, where, by)
        other, link = dataset, settings.choice("link", link, tuple(comparing.LINKS))
        if benchmark is not None:
            other = intake.benchmark(dataset, benchmark, intake.caller_namespace(0, 1))
        rival = comparing.Benchmark(other, link)
        return comparing.compare(
            dataset, self._fitted, answering, request, rival, holdout, settings.jobs(n_jobs)
        )

    def to_marginaleffects(self) -> ModelAbstract:
        """The fit as a model that the functions of the marginaleffects package take.

        Their averages equal ours. Their standard errors take the rows as given, and so leave out
        the variation of an average over a sample. The model's coefficients have no meaning. A
        variable with a step gets no slope, and a column whose name that package reserves, such as
        ``group``, gains a trailing underscore.
        """
        try:
            from knpbinary._interface.exporting import Exported
        except ImportError as error:
            raise ImportError(
                f'{error}. Install the package with pip install "marginaleffects>=0.6" "polars<2".'
            ) from error
        return Exported(self._dataset, self._fitted.for_effects)
