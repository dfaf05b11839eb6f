"""The benchmarks of a constrained fit, against those of the same model without constraints."""

import numpy as np
import pandas as pd
import pytest

from knpbinary import KNPBinary
from tests.support import close, fit, may_be_rejected, survey


@may_be_rejected
@pytest.mark.parametrize("name", ["Probit", "LPM"])
def test_a_constraint_on_g_leaves_the_benchmarks_alone(name):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(800, 3)), columns=["v", "z", "a"])
    data["y"] = 1 * (data.v + data.z - 0.15 * data.a > rng.normal(size=800))

    def benchmark(**model):
        res = KNPBinary.from_formula("y ~ v + z | a", data, **model).fit()
        return res.compare_probit().effects[name]

    free = benchmark()
    constrained = benchmark(constraints={"a": "increasing"})
    assert free.params["a"] < 0
    close(constrained.summary_frame(), free.summary_frame(), 1e-10)
    assert "constrained" not in str(constrained.summary())


@may_be_rejected
def test_the_tests_do_not_depend_on_the_order_or_number_of_a_benchmarks_columns():
    res = fit(survey(), "y ~ v + z + d + region | a + b")
    formulas = ["y ~ v + a + b", "y ~ b + a + v"]
    first, second = (res.compare_probit(benchmark=formula).tests for formula in formulas)
    close(first, second, 1e-5)
    close(first.loc["g is linear"], res.compare_probit().tests.loc["g is linear"], 1e-5)
