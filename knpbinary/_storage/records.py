"""How the package's objects become the records of the schema, and are built again from them.

The schema describes a result, and not these classes. Where a class has a record's fields, a name
for each is enough. Otherwise a pair of functions converts between the two. So a change to the code
changes this file, and never the format.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from knpbinary import exceptions
from knpbinary._base.arrays import Array, FollowUp, Regressors
from knpbinary._base.levels import LevelEffects
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._data.panel import Panel
from knpbinary._data.rows import Rows
from knpbinary._design.coding import Alias, Coding, Dependency, DesignColumn
from knpbinary._design.expression import Memory
from knpbinary._design.factors import Factor
from knpbinary._design.level_columns import LevelColumns
from knpbinary._design.syntax import Recipe, Terms
from knpbinary._design.variables import Variable
from knpbinary._fit.first_stage import FirstStage
from knpbinary._fit.options import BlockRecord, Options, TunedFit
from knpbinary._fit.shared_shocks import SharedShocks
from knpbinary._fit.sieve import PenalizedFit, Scaling, Sieve
from knpbinary._inference.estimate import CovarianceOptions, Estimate, SamplingDesign
from knpbinary._inference.fitted import FittedModel, SuspectTerms
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._inference.resampling import Draws
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.hermite import HermiteDistribution
from knpbinary._likelihood.losses import LogLoss, QuasiLoss, SquaredLoss
from knpbinary._likelihood.objective import Criterion
from knpbinary._likelihood.smooth import SmoothDistribution
from knpbinary._questions.answers import Answer, Caption
from knpbinary._storage import schema
from knpbinary._storage.values import Decoder, Encoder, Fields, record
from knpbinary._terms.curves import Curves
from knpbinary._terms.factors import Factors, Indicators
from knpbinary._terms.products import FactorKey, Remainder, Term
from knpbinary._terms.shapes import Restriction
from knpbinary._terms.spectral import SpectralBasis
from knpbinary._terms.values import ValueDummies


@dataclass(frozen=True)
class ModelState:
    """All that a model is made from.

    Attributes
    ----------
    family : str
        The name under which the package's model class is registered.
    labelled : bool
        Whether output carries names.
    bound : bool
        Whether the model belongs to one result, and so keeps its ``fit``.
    subclass, attributes
        The caller's own class, if any, and what was added to the instance.
    """

    family: str
    dataset: Dataset
    options: Options
    labelled: bool
    fit: PenalizedFit | None = None
    bound: bool = False
    subclass: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ResultsState:
    """All that results are made from. Without data, they keep their summary's ``effects``."""

    model: ModelState
    fitted: FittedModel
    effects: Answer | None = None


class Binding(NamedTuple):
    """How a record is written from an object of a class, and read back.

    Attributes
    ----------
    cls : type
    renamed : dict, optional
        The attribute for each field whose name differs.
    write : callable, optional
        Gives the fields that are not attributes of the object.
    read : callable, optional
        Builds the object from the fields, in place of ``cls``.
    """

    cls: type
    renamed: dict[str, str] | None = None
    write: Callable[[Any], Fields] | None = None
    read: Callable[..., Any] | None = None

    def attribute(self, name: str) -> str:
        """The attribute that holds a stored field."""
        return (self.renamed or {}).get(name, name)


def _write_design(design: SamplingDesign) -> Fields:
    cov_options = design.cov_options
    return {
        "cov_type": cov_options.cov_type,
        "use_correction": cov_options.use_correction,
        "use_t": cov_options.use_t,
        "cov_type_was_chosen": cov_options.chosen,
    }


def _read_design(
    cov_type: str, use_correction: bool, use_t: bool, cov_type_was_chosen: bool, **others: Any
) -> SamplingDesign:
    cov_options = CovarianceOptions(cov_type, use_correction, use_t, cov_type_was_chosen)
    return SamplingDesign(cov_options=cov_options, **others)


def _write_note(note: Note) -> Fields:
    """A file holds a note in words, so that it reads the same in every later release."""
    return {
        "text": note.text,
        "brief": note.brief and note.shortened().text,
        "warning": note.warning and note.warning.__name__,
    }


def _read_note(text: str, brief: str | None, warning: str | None, **others: Any) -> Note:
    category = getattr(exceptions, warning) if warning else None
    note = Note(template="{text}", brief=brief and "{brief}", warning=category, **others)
    return note.of(text=text, brief=brief)


def _write_results(state: ResultsState) -> Fields:
    fitted = state.fitted
    suspects = fitted.suspect_terms
    return {
        "options": fitted.options,
        "tuning": fitted.tuned,
        "main": fitted.main,
        "debiased": fitted.debiased,
        "statistics": fitted.statistics,
        "notes": fitted.notes,
        "design_as_given": fitted.design_as_given,
        "shocks": fitted.shocks,
        "bent": None if suspects is None else suspects.bent,
        "interacting": suspects is not None and suspects.interacting,
        "rules": fitted.rules,
        "predates_remainder": fitted.predates_remainder,
    }


def _read_results(
    model: ModelState,
    effects: Answer | None,
    tuning: Fields,
    main: Fields,
    debiased: Fields,
    bent: list[int] | None,
    interacting: bool,
    **others: Any,
) -> ResultsState:
    """A file holds the dataset once, in the model, and each estimate is given it here."""
    fitted = FittedModel(
        tuned=TunedFit(main["fit"], dispersion=main["design"].dispersion, **tuning),
        main=Estimate(model.dataset, **main),
        debiased=Estimate(model.dataset, **debiased),
        suspect_terms=None if bent is None else SuspectTerms(bent, interacting),
        **others,
    )
    return ResultsState(model, fitted, effects)


def _write_product_basis(term: Term) -> Fields:
    """For each variable of a term in w, the curve that it has in each product.

    A fit's penalties are in its criterion, so the term's variances are not stored.
    """
    factors = []
    for variable, ranks in zip(term.variables, term.ranks.T, strict=True):
        assert isinstance(variable.curves, Curves)
        factors.append(replace(variable.curves.select(ranks), column=int(variable.columns[0])))
    return {"factors": tuple(factors)}


def _read_product_basis(factors: tuple[Curves, ...]) -> Term:
    """The term whose k-th column is the product of the k-th curve in each variable."""
    variables = [Factors.of_column(curves.column, curves) for curves in factors]
    return Term.of(variables, np.column_stack([np.arange(curves.size) for curves in factors]))


def _write_remainder(remainder: Remainder) -> Fields:
    """A remainder's variables and variances, and the numbers of each product's factors.

    The factors of all variables are numbered in turn from 1. A short product starts with zeros.
    """
    variables = tuple(sorted(remainder.variables, key=lambda variable: variable.columns[0]))
    numbers = {factor: number for number, factor in enumerate(_all_factors(variables), start=1)}
    products = np.zeros((remainder.size, max(map(len, remainder.products))), dtype=int)
    for row, product in zip(products, remainder.products, strict=True):
        row[-len(product) :] = [numbers[factor] for factor in product]
    return {"variables": variables, "products": products, "variances": remainder.variances}


def _read_remainder(variables: tuple[Factors, ...], products: Array, variances: Array) -> Remainder:
    """The inverse of :func:`_write_remainder`."""
    factors = _all_factors(variables)
    listed = (tuple(factors[number - 1] for number in row if number) for row in products)
    return Remainder(tuple(listed), variances)


def _all_factors(variables: tuple[Factors, ...]) -> list[FactorKey]:
    return [(variable, rank) for variable in variables for rank in range(variable.size)]


BINDINGS = {
    "alias": Binding(Alias),
    "block": Binding(BlockRecord),
    "caption": Binding(Caption),
    "clusters": Binding(Clusters, {"ways": "dimensions"}),
    "coding": Binding(Coding),
    "column": Binding(DesignColumn),
    "criterion": Binding(Criterion),
    "curves": Binding(Curves),
    "dataset": Binding(Dataset),
    "dependency": Binding(Dependency),
    "draws": Binding(Draws),
    "effects": Binding(Answer, {"spread": "sampling_dist"}),
    "estimate": Binding(Estimate, read=dict),
    "factor": Binding(Factor),
    "factors": Binding(Factors),
    "indicators": Binding(Indicators),
    "first stage": Binding(FirstStage, {"places": "positions"}),
    "fit": Binding(PenalizedFit, {"law": "distribution"}),
    "follow-up": Binding(FollowUp),
    "hermite law": Binding(HermiteDistribution),
    "level columns": Binding(LevelColumns),
    "level effects": Binding(LevelEffects),
    "log loss": Binding(LogLoss),
    "memory": Binding(Memory),
    "model": Binding(ModelState),
    "note": Binding(Note, write=_write_note, read=_read_note),
    "options": Binding(Options),
    "panel": Binding(Panel),
    "product basis": Binding(Term, write=_write_product_basis, read=_read_product_basis),
    "quasi loss": Binding(QuasiLoss),
    "recipe": Binding(Recipe),
    "regressors": Binding(Regressors),
    "remainder": Binding(Remainder, write=_write_remainder, read=_read_remainder),
    "restriction": Binding(Restriction),
    "results": Binding(ResultsState, write=_write_results, read=_read_results),
    "rows": Binding(Rows),
    "sampling design": Binding(SamplingDesign, write=_write_design, read=_read_design),
    "scaling": Binding(Scaling),
    "shared shocks": Binding(SharedShocks),
    "sieve": Binding(Sieve),
    "smooth law": Binding(SmoothDistribution),
    "spectral basis": Binding(SpectralBasis),
    "spread": Binding(SamplingDistribution),
    "squared loss": Binding(SquaredLoss),
    "terms": Binding(Terms),
    "tuning": Binding(TunedFit, read=dict),
    "value dummies": Binding(ValueDummies),
    "variable": Binding(Variable),
}


class _Writer(Encoder):
    def __init__(self) -> None:
        super().__init__()
        self._tags = {binding.cls: tag for tag, binding in BINDINGS.items()}

    def encode(self, value: Any) -> Any:
        if (tag := self._tags.get(type(value))) is None:
            return super().encode(value)
        binding = BINDINGS[tag]
        derived = binding.write(value) if binding.write else {}
        fields = {}
        for name in schema.RECORDS[tag]:
            own = derived[name] if name in derived else getattr(value, binding.attribute(name))
            fields[name] = self(own)
        return record(tag, fields)


class _Reader(Decoder):
    def decode(self, plain: dict[str, Any]) -> Any:
        if "fields" not in plain:
            return super().decode(plain)
        binding = BINDINGS[plain["is"]]
        names = schema.RECORDS[plain["is"]]
        fields = {binding.attribute(name): self(plain["fields"][name]) for name in names}
        return (binding.read or binding.cls)(**fields)


def write(state: Any) -> Any:
    """The state as plain data in the current format."""
    return _Writer()(state)


def read(plain: Any) -> Any:
    """The state that plain data in the current format stands for."""
    return _Reader()(plain)
