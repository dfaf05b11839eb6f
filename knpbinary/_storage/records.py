"""Which class each record of the schema is read into. Renaming code changes this file alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from knpbinary._base.arrays import Array, FollowUp, Regressors
from knpbinary._base.levels import LevelEffects
from knpbinary._data.dataset import Dataset
from knpbinary._data.panel import Panel
from knpbinary._data.rows import Rows
from knpbinary._design.coding import Alias, Coding, DesignColumn
from knpbinary._design.expression import Memory
from knpbinary._design.factors import Factor
from knpbinary._design.syntax import Recipe, Terms
from knpbinary._design.variables import Variable
from knpbinary._fit.first_stage import FirstStage
from knpbinary._fit.options import BlockRecord, Options, TunedFit
from knpbinary._fit.shared_shocks import SharedShocks
from knpbinary._fit.sieve import PenalizedFit, Scaling, Sieve
from knpbinary._inference.covariance import CovarianceOptions
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._inference.resampling import Draws
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.hermite import HermiteDistribution
from knpbinary._likelihood.losses import LogLoss, QuasiLoss, SquaredLoss
from knpbinary._likelihood.objective import Criterion
from knpbinary._likelihood.smooth import SmoothDistribution
from knpbinary._questions.checks.diagnostics import Note
from knpbinary._questions.checks.shocks import Shocks
from knpbinary._questions.checks.specification import SuspectTerms
from knpbinary._questions.effects.requests import Caption
from knpbinary._questions.fitted import Debiased, ResultsData
from knpbinary._storage import schema
from knpbinary._storage.values import Decoder, Encoder
from knpbinary._terms.curves import Curves, ProductBasis
from knpbinary._terms.products import Factors, Remainder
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
class EffectsState:
    """All that a table of effects is made from."""

    values: Array
    sampling_dist: SamplingDistribution
    labels: list[str]
    caption: Caption


@dataclass(frozen=True)
class ResultsState:
    """All that results are made from. Without data, they keep their summary's ``effects``."""

    model: ModelState
    fitted: ResultsData
    effects: EffectsState | None = None


class Binding(NamedTuple):
    """A class, with the attribute for each stored field whose name differs."""

    cls: type
    renamed: dict[str, str] | None = None

    def attribute(self, name: str) -> str:
        """The attribute that holds a stored field."""
        return (self.renamed or {}).get(name, name)


BINDINGS = {
    "alias": Binding(Alias),
    "block": Binding(BlockRecord),
    "caption": Binding(Caption),
    "clusters": Binding(Clusters, {"ways": "dimensions"}),
    "coding": Binding(Coding),
    "column": Binding(DesignColumn),
    "covariance rule": Binding(CovarianceOptions),
    "criterion": Binding(Criterion),
    "curves": Binding(Curves),
    "dataset": Binding(Dataset),
    "debiased": Binding(Debiased),
    "doubts": Binding(SuspectTerms),
    "draws": Binding(Draws),
    "effects": Binding(EffectsState, {"spread": "sampling_dist"}),
    "estimate": Binding(TunedFit, {"undersmoothed": "inference_fit"}),
    "factor": Binding(Factor),
    "factors": Binding(Factors),
    "first stage": Binding(FirstStage, {"places": "positions"}),
    "fit": Binding(PenalizedFit, {"law": "distribution"}),
    "fitted": Binding(ResultsData, {"rule": "cov_options", "doubts": "suspect_terms"}),
    "follow-up": Binding(FollowUp),
    "hermite law": Binding(HermiteDistribution),
    "level effects": Binding(LevelEffects),
    "log loss": Binding(LogLoss),
    "memory": Binding(Memory),
    "model": Binding(ModelState),
    "note": Binding(Note),
    "options": Binding(Options),
    "panel": Binding(Panel),
    "product basis": Binding(ProductBasis),
    "quasi loss": Binding(QuasiLoss),
    "recipe": Binding(Recipe),
    "regressors": Binding(Regressors),
    "remainder": Binding(Remainder),
    "restriction": Binding(Restriction),
    "results": Binding(ResultsState),
    "rows": Binding(Rows),
    "scaling": Binding(Scaling),
    "shared shocks": Binding(SharedShocks),
    "shocks": Binding(Shocks, {"rule": "cov_options"}),
    "sieve": Binding(Sieve),
    "smooth law": Binding(SmoothDistribution),
    "spectral basis": Binding(SpectralBasis),
    "spread": Binding(SamplingDistribution),
    "squared loss": Binding(SquaredLoss),
    "terms": Binding(Terms),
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
        attribute = BINDINGS[tag].attribute
        fields = {name: self(getattr(value, attribute(name))) for name in schema.RECORDS[tag]}
        return {"is": tag, "fields": fields}


class _Reader(Decoder):
    def decode(self, plain: dict[str, Any]) -> Any:
        if "fields" not in plain:
            return super().decode(plain)
        binding = BINDINGS[plain["is"]]
        names = schema.RECORDS[plain["is"]]
        return binding.cls(**{binding.attribute(n): self(plain["fields"][n]) for n in names})


def write(state: Any) -> Any:
    """The state as plain data in the current format."""
    return _Writer()(state)


def read(plain: Any) -> Any:
    """The state that plain data in the current format stands for."""
    return _Reader()(plain)
