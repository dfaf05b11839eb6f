"""A random formula is refused clearly, or agrees with plain columns, predict() and a shuffle."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ModelWarning

from knpbinary import KNPBinary
from tests.support import close, notes

NUMBERS = ["age", "inc", "x", "year"]
CONDITIONS = [
    "{n} > {c}",
    "{n} <= {c}",
    "{n} >= {n}.median()",
    "{n} > {n}.mean()",
    "{n}.between({c}, {e})",
]
FLAGS = [
    "a == 1",
    "code == '06'",
    "code.isin(['6', '250.10'])",
    "edu >= 'college'",
    "(a & b) > 0",
    "(a | b) > 0",
]
STEPS = [
    "I({t})",
    "np.where({t}, 1, 0)",
    "I(({t}) * 1)",
    "I(({t}).astype(float))",
    "I(2 - 3 * ({t}))",
]
CURVES = [
    "{n}",
    "I(({n} - {c}) ** 2)",
    "I({n} - {n}.min())",
    "np.log1p({n} - {n}.min())",
    "np.maximum({n} - {c}, 0)",
    "np.abs({n} - {c})",
    "{n}.clip(upper={n}.quantile(0.8))",
    "np.where({t}, {n} - {c}, 0)",
    "I(({t}) * ({n} - {c}))",
    "I({n} // {w})",
]
TRAPS = [
    "{n}.shift(1, fill_value=0)",
    "{n}.rank()",
    "np.sqrt({n} - {n}.min())",
    "np.exp({n} / {w})**2",
    "I({n} > 1e9)",
]
REMEDIES = ("column of the data", "Write I(", "cape(where=")


def sample(rng, n=500):
    k = rng.integers(4, size=(2, n))
    data = pd.DataFrame(
        {
            "v": rng.normal(size=n),
            "x": rng.normal(size=n).round(2),
            "age": rng.integers(18, 60, n),
            "inc": rng.lognormal(0, 0.5, n).round(2),
            "year": np.tile(range(2010, 2020), n // 10),
            "a": rng.integers(2, size=n),
            "b": rng.integers(2, size=n),
            "code": np.array(["06", "6", "250.1", "250.10"], dtype=object)[k[0]],
            "edu": pd.Categorical.from_codes(
                k[1], ["primary", "high", "college", "graduate"], True
            ),
        }
    )
    return data.assign(y=(data.v + 0.3 * data.x + 0.5 * (data.age > 40) > rng.normal(size=n)) * 1)


def filled(rng, data, pattern):
    name = rng.choice(NUMBERS)
    low, high = np.sort(data[name]).take([rng.integers(100, 200), rng.integers(300, 400)])
    test = ""
    if "{t}" in pattern:
        parts = [
            filled(rng, data, rng.choice(CONDITIONS + FLAGS)) for _ in range(rng.choice([1, 1, 2]))
        ]
        test = (
            parts[0] if len(parts) == 1 else f"({parts[0]}) {rng.choice(['&', '|'])} ({parts[1]})"
        )
    return pattern.format(n=name, c=low, e=high, w=round(float(high - low) + 0.5, 2), t=test)


def ready_made(terms, rows, training):
    """The terms by plain pandas, with each statistic replaced by its value in training."""
    columns = []
    for term in terms:
        for name in NUMBERS:
            for statistic in ("min()", "mean()", "median()", "quantile(0.8)"):
                term = term.replace(f"{name}.{statistic}", f"training.{name}.{statistic}")
        names = {"np": np, "I": lambda value: value, "training": training}
        columns.append(np.asarray(eval(term, names, dict(rows.items())), dtype=float))
    return np.column_stack([np.ones(len(rows)), rows.v, *columns])


def check_effects(res, data, name):
    effects = res.ape(name).params
    if effects.isna().any():
        assert "not estimable" in notes(res.ape(name))
    elif "Discrete" in notes(res.ape(name)):
        values = data[name].drop_duplicates().sort_values()
        grid = data.loc[np.tile(data.index, len(values))].assign(
            **{name: values.repeat(len(data)).array}
        )
        levels = res.predict(grid).to_numpy().reshape(len(values), -1).mean(axis=1)
        # The effects and a zero are the distinct average predictions, less that of the base.
        found = np.r_[0, effects]
        gaps = np.abs(np.subtract.outer(levels - levels.min(), found - found.min()))
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-9
    else:
        x, p = data[name], res.predict(data)
        left, right = ((res.predict(data.assign(**{name: x + h})) - p) / h for h in (-1e-6, 1e-6))
        sides = np.column_stack([left.where(x > x.min()), right.where(x < x.max())])
        sides[np.abs(sides) > 20] = np.nan
        rows = np.isfinite(sides).any(axis=1)
        own = res.partial_effects(name)[name]
        close(own[rows], np.nanmean(sides[rows], axis=1), 1e-4)
        close(effects, own.mean())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    data = sample(rng)
    patterns = [rng.choice(kind) for kind in rng.choice(np.array([STEPS, CURVES], dtype=object), 3)]
    trapped = rng.random() < 0.25
    terms = list(
        dict.fromkeys(filled(rng, data, p) for p in patterns + [rng.choice(TRAPS)] * trapped)
    )
    formula = "y ~ v + " + " + ".join(terms)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        outcomes = []
        for rows in (data, data.sample(frac=1, random_state=0)):
            try:
                res = KNPBinary.from_formula(formula, rows).fit(order=0)
                outcomes.append(res.ape().summary_frame())
            except ValueError as error:
                outcomes.append(str(error))
        if isinstance(outcomes[0], str):
            assert trapped and outcomes[0] == outcomes[1], formula
            assert any(remedy in outcomes[0] for remedy in REMEDIES)
            return
        pd.testing.assert_frame_equal(*outcomes, rtol=1e-5)
        x, new = ready_made(terms, data, data), data[data.year > 2016]
        x[:, 2:] -= (means := x[:, 2:].mean(axis=0))
        plain = sm.GLM(data.y, x, sm.families.Binomial(sm.families.links.Probit())).fit(tol=1e-12)
        close(
            res.predict(new), plain.predict(ready_made(terms, new, data) - np.r_[0, 0, means]), 1e-5
        )
        for name in dict.fromkeys(label.split("[")[0] for label in outcomes[0].index):
            try:
                check_effects(res, rows, name)
            except ValueError as error:
                assert "not estimable" in str(error), formula
