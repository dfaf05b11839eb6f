"""The base of the classes that each give the results some of their members."""

from __future__ import annotations

from typing import Any

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._inference.fitted import Fitted, make_sample
from knpbinary._inference.loosening import with_loose_law
from knpbinary._inference.parameters import parameters_of
from knpbinary._inference.spread import Spread
from knpbinary._report.distribution import ErrorDistribution
from knpbinary._report.views import Tuning


class ResultsPart:
    """What a part of the results class can count on."""

    model: Any
    sieve_params: Array
    sign: int | None
    converged: bool
    cov_type: str
    tuning: Tuning
    _fitted: Fitted
    _spread: Spread
    _loosened: tuple[Fitted, Fitted] | None = None

    @property
    def _dataset(self) -> Dataset:
        return self.model._dataset

    def _for_demand(self) -> Fitted:
        """The fit behind demand and willingness to pay, which is kept while the results stay."""
        fitted = self._fitted
        if self._loosened is None or self._loosened[0] is not fitted:
            sample = make_sample(self._dataset, fitted.clusters)
            self._loosened = fitted, with_loose_law(sample, fitted)
        return self._loosened[1]

    @property
    def error_dist(self) -> ErrorDistribution:
        """The fitted law of the error."""
        fit = self._fitted.estimate.fit
        return ErrorDistribution(fit.law, *parameters_of(fit).error(), self._fitted)
