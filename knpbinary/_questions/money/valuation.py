"""From the arguments of the results' methods to tables in money."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

from knpbinary._base.arguments import ColumnLike, Names, Regions, Scenarios
from knpbinary._questions.effects.interactions import (
    EffectFits,
    assumption_notes,
    grouping_variables,
)
from knpbinary._questions.effects.tables import regions_of
from knpbinary._questions.money.averages import under_restrictions
from knpbinary._questions.money.curve import bid_in_g, willingness_along_curve
from knpbinary._questions.money.values import values_in_money
from knpbinary._questions.money.willingness import willingness_to_pay
from knpbinary._report.effects import MONEY, KNPEffects, tabled
from knpbinary.exceptions import ExtrapolationWarning, _warn

Statistic: TypeAlias = Literal["mean", "median"] | float


def wtp(
    fits: EffectFits,
    what: Statistic | Sequence[Statistic],
    by: ColumnLike | None,
    at: Scenarios | None,
    upper: float | None,
    where: Regions | None,
    bid: str | None,
) -> KNPEffects:
    """The table of willingness to pay, with a warning if it extrapolates."""
    dataset = fits.dataset
    regions = regions_of(dataset, where, by)
    if (in_g := bid_in_g(dataset, fits.fitted, bid)) is not None:
        fitted = fits.fitted.for_effects
        table = willingness_along_curve(dataset, fitted, in_g, what, upper, at, regions)
    else:
        fitted = fits.for_demand()
        table = under_restrictions(
            lambda own: willingness_to_pay(dataset, own, what, upper, at, regions), fitted
        )
    request, found, beyond = table
    if beyond:
        _warn(" ".join(beyond), ExtrapolationWarning)
    return tabled("Willingness to pay", request, found, dataset, fitted, method=MONEY)


def value_of(
    fits: EffectFits,
    variables: Names | None,
    by: ColumnLike | None,
    where: Regions | None,
    at: Scenarios | None,
) -> KNPEffects:
    """The table of what variables are worth, with a warning if it extrapolates."""
    dataset = fits.dataset
    fitted = fits.for_values()
    regions = regions_of(dataset, where, by)
    request, found, beyond = under_restrictions(
        lambda own: values_in_money(dataset, own, variables, regions, at), fitted
    )
    if beyond:
        _warn(" ".join(beyond), ExtrapolationWarning)
    request = replace(request, grouping=grouping_variables(dataset, regions))
    notes = assumption_notes(dataset, fitted, request, bool(regions))
    request = replace(request, notes=request.notes + notes)
    return tabled("Values in money", request, found, dataset, fitted, method=MONEY)
