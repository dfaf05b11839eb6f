"""The tests that a result is asked for: of its assumptions, its first stage and exogeneity."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from knpbinary._base.arguments import Unavailable
from knpbinary._base.arrays import Array
from knpbinary._base.parallel import threads_over_rows
from knpbinary._data.relaxing import movable_columns
from knpbinary._fit.first_stage import FirstStage, first_stage_of, strengths
from knpbinary._inference.estimate import SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks import instruments, specification
from knpbinary._questions.checks.shapes import shape_tests


def check(fitted: FittedModel) -> pd.DataFrame:
    """The table of the tests that apply."""
    sample = fitted.main.sample()
    with threads_over_rows(len(sample.y)):
        default = specification.default_fit(fitted, sample)
        tests = specification.model_tests(default, movable_columns(fitted.dataset))
        if sample.outcome.varies_v:
            tests |= specification.shift_test(SolvedFit.of(fitted.main.fit, sample))
        tests |= shape_tests(fitted, default)
    names = fitted.dataset.coding.sources
    rows = [
        (test.statistic, test.pvalue, ", ".join(names[j] for j in test.columns))
        for test in tests.values()
    ]
    return pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "variables"])


def first_stage(fitted: FittedModel) -> dict[str, Any]:
    """The tables of a first stage, as the fields of ``FirstStageResults``."""
    sample, stage = _instrumented(fitted)
    found = strengths(sample, stage)
    df = sample.clusters.df if sample.clusters else sample.nobs - stage.n_estimated
    robust = [strength.robust for strength in found]
    columns = {
        "F": [strength.usual for strength in found],
        "robust F": robust,
        "pvalue": stats.f.sf(robust, stage.excluded.sum(), df),
        "partial R-squared": [strength.partial for strength in found],
    }
    if len(found) > 1:
        columns["conditional F"] = [strength.conditional for strength in found]

    def without_constant(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values[1:], stage.names[1:], stage.endogenous, copy=True)

    return {
        "diagnostics": pd.DataFrame(columns, stage.endogenous),
        "params": without_constant(stage.coef),
        "bse": without_constant(np.transpose([strength.errors for strength in found])),
        "instruments": [stage.names[j] for j in np.flatnonzero(stage.excluded)],
        "_df": df if fitted.main.design.cov_options.use_t else np.inf,
    }


def exogeneity_test(fitted: FittedModel) -> tuple[float, float, int, str]:
    """The statistic, p-value, degrees of freedom and name of the test that suits the control."""
    sample, stage = _instrumented(fitted)
    with threads_over_rows(len(sample.y)):
        if fitted.dataset.recipe.control == "linear":
            method = "Wald"
            statistic = instruments.wald_exogeneity(sample, stage, fitted.main)
        else:
            method = "score"
            statistic = instruments.score_exogeneity(sample, stage, fitted.main, fitted.options)
    df = len(stage.endogenous)
    return statistic, float(stats.chi2.sf(statistic, df)), df, method


def _instrumented(fitted: FittedModel) -> tuple[Sample, FirstStage]:
    if fitted.dataset.coding.controls:
        sample = fitted.main.sample()
        if (stage := first_stage_of(sample)) is not None:
            return sample, stage
    raise Unavailable("This model has no instruments. Use brackets, as in 'y ~ v + [x ~ z]'.")
