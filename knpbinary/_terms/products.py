"""Terms, whose columns are products of factors: how they are listed, and how they are evaluated."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from operator import mul
from typing import ClassVar, Self

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._terms.factors import Columns, Factors
from knpbinary._terms.shapes import OnGrid, SeparableOnGrid

#: One factor: the factors of its variable, and its rank among them.
FactorKey = tuple[Factors, int]
#: Some factors' values, each of which is (rows,).
FactorTable = dict[FactorKey, Array]


@dataclass(frozen=True)
class Term:
    """Columns that are each a product of factors. A curve is a product of one.

    Attributes
    ----------
    products : tuple of tuple of FactorKey
        The factors of each column.
    variances : ndarray, (size,)
        The prior variance of each column's coefficient, up to a scale that the term's user sets.
    """

    is_smooth: ClassVar[bool] = True

    products: tuple[tuple[FactorKey, ...], ...]
    variances: Array

    @classmethod
    def of(cls, variables: Sequence[Factors], ranks: Array, shares: Array | None = None) -> Self:
        """Products of one factor of each variable, whose ``ranks`` are (size, variables).

        A product's variance is that of its factors multiplied together, times any of ``shares``.
        """
        products = tuple(tuple(zip(variables, row, strict=True)) for row in ranks.tolist())
        variances = np.ones(len(ranks)) if shares is None else shares
        for variable, own in zip(variables, ranks.T, strict=True):
            variances = variances * variable.variances[own]
        return cls(products, variances)

    @classmethod
    def joined(cls, terms: Sequence[Term]) -> Self:
        """The columns of several terms, side by side."""
        products = tuple(product for term in terms for product in term.products)
        return cls(products, np.concatenate([np.zeros(0), *(term.variances for term in terms)]))

    def select(self, components: Array | list[int]) -> Self:
        """The columns at these positions."""
        products = tuple(self.products[k] for k in components)
        return replace(self, products=products, variances=self.variances[components])

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.products)

    @property
    def ranks(self) -> Array:
        """The factors' ranks, (size, factors), if all products have equally many."""
        return np.array([[rank for _, rank in product] for product in self.products])

    @cached_property
    def variables(self) -> dict[Factors, list[int]]:
        """Each variable that is in some product, with the ranks of its factors that are."""
        found: dict[Factors, set[int]] = {}
        for product in self.products:
            for variable, rank in product:
                found.setdefault(variable, set()).add(rank)
        return {variable: sorted(ranks) for variable, ranks in found.items()}

    @cached_property
    def columns(self) -> Array:
        """The positions of the regressors on which the term depends, variable by variable."""
        return np.array([k for variable in self.variables for k in variable.columns], dtype=int)

    def factor_table(
        self, x: Columns, among: Iterable[Factors] | None = None, direction: Columns | None = None
    ) -> FactorTable:
        """The factors of all or some variables, or their derivatives along a ``direction``."""
        table: FactorTable = {}
        for variable in self.variables if among is None else among:
            ranks = self.variables[variable]
            if direction is None:
                rows = variable.values(x, ranks)
            else:
                rows = variable.slopes(x, direction, ranks)
            table.update(((variable, rank), row) for rank, row in zip(ranks, rows, strict=True))
        return table

    def fill(self, table: FactorTable, out: Array, times: Array | None = None) -> Array:
        """Write the columns, ``times`` any number for each row, into ``out``, (rows, size)."""
        # Products that differ only in their last factor share the rest of the work.
        heads: dict[tuple[FactorKey, ...], Array | float] = {}
        for column, product in zip(out.T, self.products, strict=True):
            head = product[:-1]
            if head not in heads:
                heads[head] = _product(table, head, times)
            np.multiply(heads[head], table[product[-1]], out=column)
        return out

    def values(self, x: Array) -> Array:
        """The columns, (rows, size), at the rows of a matrix of regressors."""
        return self.fill(self.factor_table(x.T), np.empty((len(x), self.size), order="F"))

    def derivative(self, x: Array, direction: Array) -> Array:
        """The columns' derivatives as each row moves along its ``direction``, (rows, size)."""
        moving = self._moving([k for k in self.columns if direction[:, k].any()])
        slopes = self.factor_table(x.T, moving, direction.T)
        # The derivative of a lone factor needs no values.
        needs_values = any(len(product) > 1 for product in self.products)
        return self._product_rule(self.factor_table(x.T) if needs_values else {}, slopes, len(x))

    def _product_rule(self, table: FactorTable, slopes: FactorTable, n_rows: int) -> Array:
        """The columns' derivatives, (rows, size), given the ``slopes`` of the factors that move."""
        out = np.zeros((n_rows, self.size), order="F")
        for column, product in zip(out.T, self.products, strict=True):
            for k, factor in enumerate(product):
                if factor in slopes:
                    column += _product(table, product[:k] + product[k + 1 :], slopes[factor])
        return out

    def _moving(self, positions: Collection[int]) -> list[Factors]:
        """The variables that are read from any of these regressors."""
        moved = set(positions)
        return [v for v in self.variables if not moved.isdisjoint(v.columns.tolist())]

    def _holding(self, table: FactorTable) -> list[int]:
        """The positions of the products that have a factor in the table."""
        return [
            k for k, factors in enumerate(self.products) if not table.keys().isdisjoint(factors)
        ]

    def moved_columns(
        self, x: Columns, table: FactorTable, moves: dict[int, Array], *, slope: bool
    ) -> tuple[Array, Array]:
        """The positions of the columns that change as some regressors move, and their values.

        ``table`` is the :meth:`factor_table` at ``x``, and ``moves`` has new values by a
        regressor's position. With ``slope`` they are a direction, and the result has derivatives.
        Either way it is (rows, changed).
        """
        n_rows = len(next(iter(moves.values())))
        moving = self._moving(moves)
        own = {k: np.zeros(n_rows) if slope else x[k] for v in moving for k in v.columns} | moves
        moved = self.factor_table(x, moving, own) if slope else self.factor_table(own, moving)
        changed = self._holding(moved)
        part = self.select(changed)
        if slope:
            columns = part._product_rule(table, moved, n_rows)
        else:
            columns = part.fill(table | moved, np.empty((n_rows, part.size), order="F"))
        return np.array(changed, dtype=int), columns

    def on_grid(self, x: Array, along: Array, is_moved: Array) -> OnGrid:
        """The term at the rows x, as the ``columns`` that are moved run ``along`` a grid.

        Products in which nothing moves count as zero.
        """
        moving = self._moving(self.columns[is_moved].tolist())
        at_grid = self.factor_table(along.T, moving)
        at_rows = self.factor_table(x.T, self.variables.keys() - moving)
        changed = self._holding(at_grid)
        of_rows = np.empty((len(x), len(changed)), order="F")
        of_grid = np.empty((len(along), len(changed)), order="F")
        for k, product in enumerate(self.select(changed).products):
            of_rows[:, k] = _product(at_rows, [key for key in product if key in at_rows])
            of_grid[:, k] = _product(at_grid, [key for key in product if key in at_grid])
        return SeparableOnGrid(of_rows, of_grid, np.eye(self.size)[changed])


def regressors_in(product: Sequence[FactorKey]) -> set[int]:
    """The positions of the regressors on which a product depends."""
    return {position for variable, _ in product for position in variable.columns.tolist()}


def _product(
    table: FactorTable, factors: Sequence[FactorKey], times: Array | None = None
) -> Array | float:
    """The product of some factors and of any ``times``, (rows,). That of nothing is 1."""
    arrays = [] if times is None else [times]
    arrays += [table[factor] for factor in factors]
    return reduce(mul, arrays) if arrays else 1.0


class Remainder(Term):
    """The curves and products in v, z and w that stand for whatever a fit left out.

    Its ``variances`` are on Probit's scale.
    """

    @cached_property
    def regressors(self) -> frozenset[int]:
        """The ``columns``, as a set."""
        return frozenset(self.columns.tolist())

    def leading(self) -> Remainder:
        """The parabolas, and the terms that were chosen one by one, whose factors have no names."""
        return self.select(
            [
                k
                for k, ((variable, rank), *others) in enumerate(self.products)
                if not variable.names or (rank == 1 and not others)
            ]
        )

    @cached_property
    def pairs(self) -> frozenset[frozenset[str]]:
        """Each two variables that share a product, and as a set of one, each variable in any."""
        found = set()
        for product in self.products:
            names = [name for variable, _ in product for name in variable.names]
            found |= {frozenset((first, second)) for first in names for second in names}
        return frozenset(found)


def products(variables: Sequence[Factors], max_degree: int = 0, decay: float = 1.0) -> Term:
    """All products of one factor of each variable whose degrees add up to at most ``max_degree``.

    Degree 0 gives the products of lines, and degree 1 adds each parabola times the others' lines.
    The prior variance falls by the factor ``decay`` with each degree.
    """
    ranks, degrees = product_ranks(variables, max_degree)
    return Term.of(variables, ranks, decay**degrees)


def curves_of(variable: Factors) -> Term:
    """A variable's curves, without its line. A variable with levels has none."""
    return Term.of([variable], np.arange(variable.n_lines, variable.size)[:, None])


def product_ranks(variables: Sequence[Factors], max_degree: int) -> tuple[Array, Array]:
    """The ranks, (size, variables), and the degrees of :func:`products`, without building them.

    They are in order of their degree, and then of the last variable's.
    """
    sizes = [(variable.n_lines, variable.size) for variable in variables]
    return _ranks_by_degree(tuple(sizes), max_degree)


@lru_cache(maxsize=64)
def _ranks_by_degree(sizes: tuple[tuple[int, int], ...], max_degree: int) -> tuple[Array, Array]:
    n_lines, n_factors = np.transpose(sizes)
    ranks = np.indices(np.minimum(n_factors, n_lines + max_degree)).reshape(len(sizes), -1).T
    by_variable = np.maximum(ranks - n_lines + 1, 0)
    degrees = by_variable.sum(axis=1)
    order = np.lexsort((by_variable[:, -1], degrees))
    kept = order[degrees[order] <= max_degree]
    return ranks[kept], degrees[kept]
