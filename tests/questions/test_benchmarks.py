"""The benchmarks of a constrained fit, against those of the same model without constraints."""

import numpy as np
import pandas as pd
import pytest

from knpbinary import KNPBinary
from tests.support import close, may_be_rejected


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
