"""All that a result holds: its estimates, its measures of fit and its notes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset, without_rows
from knpbinary._fit.options import Options, TunedFit
from knpbinary._fit.shared_shocks import SharedShocks
from knpbinary._inference.estimate import Estimate, SamplingDesign
from knpbinary._inference.identifying import IdentifyingRestrictions, Rules


@dataclass(frozen=True)
class SuspectTerms:
    """What could pass for a non-normal error: curves in the ``bent`` columns, or interactions."""

    bent: list[int]
    interacting: bool


@dataclass(frozen=True)
class FittedModel:
    """A model once it is fitted.

    Attributes
    ----------
    options : Options
    tuned : TunedFit
        What the tuning tried and chose.
    main : Estimate
        The source of coefficients, probabilities and g.
    debiased : Estimate
        The source of effects and bands. It has the main estimate's fit if the settings or the model
        leave no room for a remainder. Its design may have further clusters, for sampled groups.
    statistics : dict
        Measures of fit. They need the data, and are kept so that they outlive it.
    notes : list of Note
    design_as_given : SamplingDesign
        The caller's clusters and options, before any shocks added clusters.
    shocks : SharedShocks or None
        Random effects for rows that share a value of w. Effects integrate them out, and predictions
        add their posterior means.
    suspect_terms : SuspectTerms or None
        What the screening found, if the fit was screened.
    rules : dict or None
        For each variable that the others set exactly, their names. It is ``None`` in a file of
        format 3 or earlier, whose release did not look for them.
    predates_remainder : bool
        Whether the result was saved by a release whose effects had no remainder.
    refits : dict
        The estimates that recent questions needed. A copy starts without them.
    with_columns : dict
        Likewise, the model as ``level_coefficients.with_columns`` has written it out.
    """

    options: Options
    tuned: TunedFit
    main: Estimate
    debiased: Estimate
    statistics: dict[str, float]
    notes: list[Note]
    design_as_given: SamplingDesign
    shocks: SharedShocks | None = None
    suspect_terms: SuspectTerms | None = None
    rules: Rules | None = None
    predates_remainder: bool = False
    refits: dict[object, Estimate] = field(default_factory=dict, init=False)
    with_columns: dict[bool, FittedModel] = field(default_factory=dict, init=False)

    @property
    def identifying_restrictions(self) -> IdentifyingRestrictions:
        """The products that the model's design keeps out of any remainder."""
        return IdentifyingRestrictions(self.dataset, self.rules or {})

    @property
    def dataset(self) -> Dataset:
        """The data that were fitted."""
        return self.main.dataset

    @property
    def converged(self) -> bool:
        """Whether the fits behind the coefficients and the effects all converged."""
        return self.main.reported.converged and self.debiased.converged

    def with_shared(self, **changes: Any) -> FittedModel:
        """The model with a change to what its two estimates share, such as their dataset."""
        main = replace(self.main, **changes)
        return replace(self, main=main, debiased=replace(self.debiased, **changes))

    def _with_designs(self, change: Callable[[SamplingDesign], SamplingDesign]) -> FittedModel:
        return replace(
            self,
            main=replace(self.main, design=change(self.main.design)),
            debiased=replace(self.debiased, design=change(self.debiased.design)),
            design_as_given=change(self.design_as_given),
        )

    def with_use_t(self, use_t: bool) -> FittedModel:
        """The model with intervals from Student's distribution, or from the normal."""
        return self._with_designs(lambda design: design.with_options(use_t=use_t))

    def without_data(self) -> FittedModel:
        """The model without its rows and their clusters."""
        changed = self.with_shared(dataset=without_rows(self.dataset))
        return changed._with_designs(lambda design: replace(design, clusters=None))
