"""The methods of the results that give amounts of money."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

from knpbinary._base.types import ColumnLike, Names, Regions, Scenarios
from knpbinary._inference.remainder.conditioning import grouping_variables
from knpbinary._inference.remainder.questions import assumption_notes
from knpbinary._inference.wtp import valuation
from knpbinary._interface.effects import Effects
from knpbinary._report.effects import MONEY, KNPEffects, tabled
from knpbinary.exceptions import ExtrapolationWarning, _warn

Statistic: TypeAlias = Literal["mean", "median"] | float


class Valuation(Effects):
    """Effects, and their like in money."""

    def wtp(
        self,
        what: Statistic | Sequence[Statistic] = "mean",
        by: ColumnLike | None = None,
        at: Scenarios | None = None,
        upper: float | None = None,
        *,
        where: Regions | None = None,
    ) -> KNPEffects:
        """The population's willingness to pay, whose law is mixed over the rows of the sample.

        The special regressor must be the bid or its log. If the bids do not reach far enough, the
        result and an ``ExtrapolationWarning`` say so. A mean that may be infinite is NaN.

        Parameters
        ----------
        what : "mean", "median", a quantile such as 0.9, or a list of them
        by, at, where
            As in :meth:`margins`.
        upper : float, optional
            The mean is then that of willingness to pay clipped to between 0 and this.

        Examples
        --------
        >>> from knpbinary.simulate import Design
        >>> data = Design("IA").sample(2000, rng=0).eval("bid = 20 - 5 * v")
        >>> survey = KNPBinary.from_formula("y ~ bid | w1", data).fit()
        >>> survey.wtp(["median", "mean"], upper=30).params.round(-1).to_dict()
        {'median': 20.0, 'mean up to 30': 20.0}
        """
        dataset, fitted = self._dataset, self._effect_fits.for_demand()
        request, found, beyond = valuation.willingness(
            dataset, fitted, what, upper, at, self._regions(where, by)
        )
        if beyond:
            _warn(" ".join(beyond), ExtrapolationWarning)
        return tabled("Willingness to pay", request, found, dataset, fitted, method=MONEY)

    def value_of(
        self,
        variables: Names | None = None,
        *,
        by: ColumnLike | None = None,
        where: Regions | None = None,
        at: Scenarios | None = None,
    ) -> KNPEffects:
        """What variables are worth in the special regressor's money, with Fieller's intervals.

        It is the average effect on willingness to pay, for each unit or from the base level. It is
        negative for a nuisance, such as travel time. If money enters as its log, the effect is on
        each row's median. The arguments are as in :meth:`cape`.
        """
        dataset = self._dataset
        fitted = self._effect_fits.for_values()
        regions = self._regions(where, by)
        request, found, beyond = valuation.worth(dataset, fitted, variables, regions, at)
        if beyond:
            _warn(" ".join(beyond), ExtrapolationWarning)
        request = replace(request, grouping=grouping_variables(dataset, regions))
        notes = assumption_notes(dataset, fitted, request, bool(regions))
        request = replace(request, notes=request.notes + notes)
        return tabled("Values in money", request, found, dataset, fitted, method=MONEY)
