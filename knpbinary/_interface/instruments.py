"""The members of the results that concern instruments."""

from __future__ import annotations

from scipy import stats

from knpbinary._base.first_stage import FirstStage
from knpbinary._base.parallel import threads_over_rows
from knpbinary._estimation.sampling.sample import Sample
from knpbinary._inference.checks import instruments
from knpbinary._inference.fitted import make_sample
from knpbinary._report.estimates import Unavailable
from knpbinary._report.first_stage import ExogeneityTest, FirstStageResults, first_stage_results
from knpbinary._report.part import ResultsPart


class Instruments(ResultsPart):
    """The first stage, and the test of exogeneity."""

    def _stage(self) -> tuple[Sample, FirstStage]:
        if self._dataset.nodes is not None:
            sample = make_sample(self._dataset, self._fitted.clusters)
            if sample.first_stage is not None:
                return sample, sample.first_stage
        raise Unavailable("This model has no instruments. Use brackets, as in 'y ~ v + [x ~ z]'.")

    @property
    def first_stage(self) -> FirstStageResults:
        """The first stage's tables, with the instruments' F and partial R-squared."""
        return first_stage_results(*self._stage(), self._fitted.rule.use_t)

    def exogeneity_test(self) -> ExogeneityTest:
        """Test that the instrumented regressors are exogenous, given that the instruments are.

        For a linear control it is Rivers and Vuong's Wald test. For a flexible one it is a score
        test of lines and curves in the residuals, at a fit without them. Both are analytic.
        """
        (sample, stage), fitted = self._stage(), self._fitted
        with threads_over_rows(len(sample.y)):
            if self._dataset.recipe.control == "linear":
                fit, method = fitted.estimate.inference_fit, "Wald"
                statistic = instruments.wald_exogeneity(sample, stage, fit, fitted.rule)
            else:
                statistic, method = (
                    instruments.score_exogeneity(sample, stage, fitted.options),
                    "score",
                )
        df = len(stage.places)
        return ExogeneityTest(statistic, float(stats.chi2.sf(statistic, df)), df, method)
