"""From the arguments of the results' methods to tables in money."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

from knpbinary._base.arguments import ColumnLike, Names, Regions, Scenarios
from knpbinary._inference import refits
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions.effects.interactions import assumption_notes, grouping_variables
from knpbinary._questions.effects.tables import regions_of
from knpbinary._questions.money.averages import under_constraints
from knpbinary._questions.money.curve import bid_in_g, willingness_along_curve
from knpbinary._questions.money.values import values_in_money
from knpbinary._questions.money.willingness import willingness_to_pay
from knpbinary._report.effects import MONEY, KNPEffects, tabled
from knpbinary.exceptions import ExtrapolationWarning, _warn

Statistic: TypeAlias = Literal["mean", "median"] | float


def wtp(
    fitted: FittedModel,
    what: Statistic | Sequence[Statistic],
    by: ColumnLike | None,
    at: Scenarios | None,
    upper: float | None,
    where: Regions | None,
    bid: str | None,
) -> KNPEffects:
    """The table of willingness to pay, with a warning if it extrapolates."""
    dataset = fitted.dataset
    regions = regions_of(dataset, where, by)
    if (in_g := bid_in_g(fitted.main, bid)) is not None:
        estimate = fitted.debiased
        table = willingness_along_curve(dataset, estimate, in_g, what, upper, at, regions)
    else:
        estimate = refits.for_demand(fitted)
        # With order=, the error's tails are the caller's assumption.
        tails_are_known = bool(fitted.options.orders)
        table = under_constraints(
            lambda own: willingness_to_pay(
                dataset, own, what, upper, at, regions, tails_are_known=tails_are_known
            ),
            estimate,
        )
    request, found, beyond = table
    if beyond:
        _warn(" ".join(beyond), ExtrapolationWarning)
    return tabled("Willingness to pay", request, found, fitted, estimate, method=MONEY)


def value_of(
    fitted: FittedModel,
    variables: Names | None,
    by: ColumnLike | None,
    where: Regions | None,
    at: Scenarios | None,
) -> KNPEffects:
    """The table of what variables are worth, with a warning if it extrapolates."""
    dataset = fitted.dataset
    estimate = refits.for_values(fitted)
    regions = regions_of(dataset, where, by)
    request, found, beyond = under_constraints(
        lambda own: values_in_money(dataset, own, variables, regions, at), estimate
    )
    if beyond:
        _warn(" ".join(beyond), ExtrapolationWarning)
    request = replace(request, grouping=grouping_variables(dataset, regions))
    notes = assumption_notes(fitted, estimate, request, bool(regions))
    request = replace(request, notes=request.notes + notes)
    return tabled("Values in money", request, found, fitted, estimate, method=MONEY)
