"""Terms, to and from the fields of the records "product basis" and "remainder"."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._terms.curves import Curves
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import FactorKey, Remainder, Term


def write_product_basis(term: Term) -> dict[str, Any]:
    """For each variable of a term in w, the curve that it has in each product.

    A fit's penalties are in its criterion, so the term's variances are not stored.
    """
    factors = []
    for variable, ranks in zip(term.variables, term.ranks.T, strict=True):
        assert isinstance(variable.curves, Curves)
        factors.append(replace(variable.curves.select(ranks), column=int(variable.columns[0])))
    return {"factors": tuple(factors)}


def read_product_basis(factors: tuple[Curves, ...]) -> Term:
    """The term whose k-th column is the product of the k-th curve in each variable."""
    variables = [Factors.of_column(curves.column, curves) for curves in factors]
    return Term.of(variables, np.column_stack([np.arange(curves.size) for curves in factors]))


def write_remainder(remainder: Remainder) -> dict[str, Any]:
    """A remainder's variables and variances, and the numbers of each product's two factors.

    The factors of all variables are numbered in turn from 1. A curve's first factor is 0.
    """
    variables = tuple(sorted(remainder.variables, key=lambda variable: variable.columns[0]))
    numbers = {factor: number for number, factor in enumerate(_all_factors(variables), start=1)}
    products = np.zeros((remainder.size, 2), dtype=int)
    for row, product in zip(products, remainder.products, strict=True):
        row[-len(product) :] = [numbers[factor] for factor in product]
    return {"variables": variables, "products": products, "variances": remainder.variances}


def read_remainder(variables: tuple[Factors, ...], products: Array, variances: Array) -> Remainder:
    """The inverse of :func:`write_remainder`."""
    factors = _all_factors(variables)
    listed = (tuple(factors[number - 1] for number in row if number) for row in products)
    return Remainder(tuple(listed), variances)


def _all_factors(variables: tuple[Factors, ...]) -> list[FactorKey]:
    return [(variable, rank) for variable in variables for rank in range(variable.size)]
