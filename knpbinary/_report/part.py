"""The base of the classes that each give the results some of their members."""

from __future__ import annotations

from typing import Any

from knpbinary._base.arrays import Array
from knpbinary._design.dataset import Dataset
from knpbinary._inference.fitted import ResultsData
from knpbinary._inference.parameters import parameters_of
from knpbinary._inference.remainder.questions import EffectFits
from knpbinary._inference.variance.spread import SamplingDistribution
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
    _fitted: ResultsData
    _spread: SamplingDistribution
    _refits: EffectFits | None = None

    @property
    def _dataset(self) -> Dataset:
        return self.model._dataset

    @property
    def _effect_fits(self) -> EffectFits:
        """The fits behind effects and values in money, which are kept while the results stay."""
        if self._refits is None or self._refits.fitted is not self._fitted:
            self._refits = EffectFits(self._dataset, self._fitted)
        return self._refits

    @property
    def error_dist(self) -> ErrorDistribution:
        """The fitted law of the error."""
        fit = self._fitted.estimate.fit
        return ErrorDistribution(fit.law, *parameters_of(fit).error(), self._fitted)
