"""Instrumented fits beside two-step IV Probit: error, coverage, and the test of exogeneity."""

import numpy as np
import pandas as pd
from runner import arguments, run, seeds, show
from scipy import stats

from knpbinary import KNPBinary

N, STEP = 2000, 1e-4
NORMAL, SKEWED = stats.norm(0, 0.8), stats.lognorm(0.8, -1.0, 0.75)
USUAL = dict(
    formula="y ~ v + [x ~ z] | w",
    error=NORMAL,
    control=lambda r: 0.6 * r,
    first=lambda d: 0.7 * d.z + 0.3 * d.w,
    index=lambda d: 0.7 * d.v + 0.5 * d.x + 0.4 * d.w,
)
#: How each design departs from the usual one, in which IV Probit is right.
DESIGNS = {
    "jointly normal": {},
    "jointly normal, x in g": dict(formula="y ~ v | [x ~ z] + w"),
    "skewed error": dict(error=SKEWED),
    "nonlinear control": dict(control=lambda r: 0.6 * r + 0.7 * (r**2 - 1)),
    "nonlinear first stage": dict(first=lambda d: 0.5 * d.z + 0.6 * (d.z**2 - 1) + 0.3 * d.w),
    "wavy first stage": dict(first=lambda d: np.sin(2 * d.z) + np.exp(0.5 * d.z) + 0.3 * d.w),
    "endogenous price": dict(
        formula="y ~ [x ~ z] + v | w", index=lambda d: 0.4 * d.v - d.x + 0.4 * d.w + 0.5
    ),
}
NULLS = ["jointly normal", "skewed error", "nonlinear first stage"]
EXOGENOUS_TERMS = {
    "product": "age * (2 * b - 1)",
    "curve": "age**2 - 1",
    "both": "age * (2 * b - 1) + sin(2.5 * age)",
}


def sample(name, seed, endogenous=True, n=N):
    design, rng = USUAL | DESIGNS[name], np.random.default_rng([seed, 7])
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["v", "w", "z", "r"])
    data["x"] = design["first"](data) + data.r
    data["control"] = design["control"](data.r) * endogenous
    error = design["error"].rvs(n, random_state=rng)
    return data.assign(y=design["index"](data) + data.control > error)


def true_effect(name):
    design, data = USUAL | DESIGNS[name], sample(name, 0, n=2_000_000)
    ends = [design["index"](data.assign(x=data.x + h)) + data.control for h in (0, STEP)]
    return round(np.diff(design["error"].cdf(ends), axis=0).mean() / STEP, 5)


def one_draw(name, seed, nrep, truth):
    data = sample(name, seed)
    res = KNPBinary.from_formula((USUAL | DESIGNS[name])["formula"], data).fit()
    effect = (res.bootstrap(nrep, rng=seed, n_jobs=1) if nrep else res).ape("x")
    low, high = effect.conf_int().iloc[0]
    out = dict(covered=bool(low <= truth <= high), ours=effect.params.item() - truth)
    if nrep:
        return out
    rival = KNPBinary.from_formula("y ~ v + w + [x ~ z]", data, control="linear").fit(order=0)
    warned = "data reject" in str(res.summary())
    return out | dict(theirs=rival.ape("x").params.item() - truth, warned=warned)


def one_test(name, seed):
    data, formula = sample(name, seed, endogenous=False), USUAL["formula"]
    models = {k: KNPBinary.from_formula(formula, data, control=k) for k in ("flexible", "linear")}
    return {k: model.fit().exogeneity_test().pvalue < 0.05 for k, model in models.items()}


def exogenous_sample(name, seed, n=3000):
    """An exogenous x without effect. A term in the controls drives x, and only nudges y."""
    rng = np.random.default_rng([seed, 8])
    data = pd.DataFrame({"age": rng.uniform(-1.7, 1.7, n), "b": rng.integers(2, size=n)})
    data["z"] = rng.standard_normal(n)
    term = data.eval(EXOGENOUS_TERMS[name])
    data["x"] = 0.15 * data.z - 0.6 * term + rng.standard_normal(n)
    return data.assign(y=0.4 * data.age - 0.08 * term > rng.standard_normal(n))


def one_exclusion(name, seed):
    res = KNPBinary.from_formula("y ~ b + [x ~ z] | age", exogenous_sample(name, seed)).fit()
    pvalues = {
        "coefficient": res.pvalues["x"],
        "average effect": res.ape("x").pvalues.item(),
        "exogeneity": res.exogeneity_test().pvalue,
    }
    return {test: bool(pvalue < 0.05) for test, pvalue in pvalues.items()}


def effects(options):
    tasks = [
        dict(name=name, seed=seed, nrep=nrep, truth=truth)
        for name, truth in ((name, true_effect(name)) for name in DESIGNS)
        for nrep, count in [(0, 400), (99, 50)]
        for seed in seeds(options, count)
    ]
    results, rows = run("instruments", one_draw, tasks, options), []
    for name, cell in results[results.nrep == 0].groupby("name", sort=False):
        row = {"design": name, "effect": cell.truth.iloc[0]}
        for title, errors in (("KNP", cell.ours), ("IV Probit", cell.theirs)):
            row |= {f"{title} bias": errors.mean(), f"{title} RMSE": errors.pow(2).mean() ** 0.5}
        row |= {"coverage": cell.covered.mean(), "warned": cell.warned.mean()}
        resampled = results[(results.nrep > 0) & (results.name == name)]
        rows.append(row | {"bootstrap coverage": resampled.covered.mean()})
    show(options, "instruments", "The structural effect of x", pd.DataFrame(rows).round(4))


def size(options):
    tasks = [dict(name=name, seed=seed) for name in NULLS for seed in seeds(options, 400)]
    results = run("exogeneity", one_test, tasks, options).drop(columns="seed")
    table = results.groupby("name", sort=False).mean().round(3).reset_index()
    show(options, "instruments_size", "Rejections of a true exogeneity at 5%", table)


def exclusion(options):
    tasks = [dict(name=name, seed=seed) for name in EXOGENOUS_TERMS for seed in seeds(options, 400)]
    results = run("exclusion", one_exclusion, tasks, options).drop(columns="seed")
    table = results.groupby("name", sort=False).mean().round(3).reset_index()
    show(options, "instruments_exclusion", "Rejections of true hypotheses at 5%", table)


if __name__ == "__main__":
    parts = {"effects": effects, "size": size, "exclusion": exclusion}
    options = arguments(__doc__, parts)
    for part in options.only:
        parts[part](options)
