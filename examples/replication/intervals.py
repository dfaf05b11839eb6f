"""Coverage and length of the intervals, and size and power of the specification tests."""

from functools import partial

import numpy as np
import pandas as pd
from runner import arguments, mean_se, run, seeds, show
from scipy import stats

from knpbinary import KNPBinary
from knpbinary.simulate import Design

N, LEVELS, BETA = 2000, (90, 95, 99), 0.5
EFFECTS = ["APE", "cAPE below", "cAPE above"]


def regions(name):
    middle = 0.5 if len(Design(name).columns) > 1 else 0.0
    return [f"w1 < {middle}", f"w1 >= {middle}"]


def true_effects(name):
    return np.array([Design(name).ape(where)["w1"] for where in (None, *regions(name))])


def record(label, truth, interval):
    """Whether ``interval(alpha)`` covers, and its length, at each level."""
    out = {}
    for level in LEVELS:
        low, high = np.asarray(interval(1 - level / 100)).T
        out[f"{label}|cover|{level}"] = bool(np.all((low <= truth) & (truth <= high)))
        out[f"{label}|length|{level}"] = np.mean(high - low)
    return out


def effect_records(res, name, truth):
    effects, out = res.cape("w1", where=["w1 == w1", *regions(name)]), {}
    for k, label in enumerate(EFFECTS):
        out |= record(label, truth[k], lambda alpha, k=k: effects.conf_int(alpha).iloc[k])
        out[f"{label}|error|95"] = effects.params.iloc[k] - truth[k]
    return out


def band_records(res, design, data):
    """The simultaneous band along w1, with the other w at their means, and the one for beta."""
    anchor = data[design.columns].mean().to_frame().T
    points = anchor.loc[[0] * 101].assign(w1=res.g_profile("w1").w1.to_numpy())
    truth = design.g(points) - design.g(anchor)
    band = record(
        "band for g", truth, lambda a: res.g_profile("w1", alpha=a)[["band_lower", "band_upper"]]
    )
    return band | record("beta", BETA, lambda alpha: res.conf_int(alpha).loc["z"])


def with_control(design, seed):
    """The design with a linear term z that is correlated with w1."""
    data, rng = design.sample(N, [seed, N]), np.random.default_rng([seed, 1])
    data["z"] = 0.5 * stats.zscore(data.w1) + rng.standard_normal(N)
    data["y"] = rng.random(N) < design.error_cdf(data.v + BETA * data.z + design.g(data))
    return data


def clustered(design, seed):
    """Fifty clusters of forty share 30% of the variance of the error, and half of that of z and w1.

    The margins are those of the design, with z independent of the rest. The variance of v is
    cut by that of z's term, so the true effects of w1 are the design's own.
    """
    rng, firm = np.random.default_rng([seed, 2]), np.arange(N) // 40

    def shared(share):
        return np.sqrt(share) * rng.standard_normal(50)[firm] + np.sqrt(
            1 - share
        ) * rng.standard_normal(N)

    data = pd.DataFrame({"firm": firm, "z": shared(0.5), "w1": 4 * stats.norm.cdf(shared(0.5)) - 2})
    data["v"] = np.sqrt(1 - BETA**2) * rng.standard_normal(N)
    data["y"] = stats.norm.cdf(shared(0.3)) < design.error_cdf(
        data.v + BETA * data.z + design.g(data)
    )
    return data


def one_draw(truth, study, name, seed, nrep):
    design = Design(name)
    formula, cluster = design.formula, "firm" if study == "clustered" else None
    if study in ("effects", "paper"):
        data = design.sample(N, [seed, N])
    else:
        data = (clustered if cluster else with_control)(design, seed)
        formula = formula.replace("v |", "v + z |")
    if study == "paper":
        model = KNPBinary.from_formula(formula, data, spec="paper", standardize=False, w_star=0.0)
        res = model.fit(order=2, n_components=68, radius=100.0)
    else:
        res = KNPBinary.from_formula(formula, data).fit(cluster=cluster)
    res = res.bootstrap(nrep, rng=seed, n_jobs=1) if nrep else res
    out = {"failed": res.n_failed}
    if study != "control":
        out |= effect_records(res, name, truth[name])
    if study in ("control", "clustered"):
        out |= band_records(res, design, data)
    return out


def one_test(name, n, seed, kind):
    design = Design(name)
    if kind == "clustered":
        res = KNPBinary.from_formula("y ~ v + z | w1", clustered(design, seed)).fit(cluster="firm")
    else:
        data = design.sample(n, [seed, n])
        weights = np.exp(0.5 * data.v) if kind == "weighted" else None
        res = KNPBinary.from_formula(design.formula, data, weights=weights).fit()
    return res.compare_probit("v").tests.pvalue.to_dict()


STUDIES = {
    "effects": ["IA", "IIB", "IVB"],
    "control": ["IA", "IIB", "IVB"],
    "clustered": ["IIA", "IIB"],
    "paper": ["IVB"],
}
TESTS = [
    ("IA", 500, "plain", 1000),
    ("IA", N, "plain", 1000),
    ("IB", N, "plain", 500),
    ("IIA", N, "plain", 500),
    ("IIIA", N, "plain", 400),
    ("IA", N, "weighted", 500),
    ("IA", N, "clustered", 500),
]


def coverage(study, options):
    plans = [(0, 500), (199, 200)] if study != "paper" else [(199, 200)]
    tasks = [
        dict(study=study, name=name, seed=seed, nrep=nrep)
        for name in STUDIES[study]
        for nrep, count in plans
        for seed in seeds(options, count)
        if not (nrep and study == "control" and name != "IIB")
    ]
    truth = {name: true_effects(name) for name in STUDIES[study]}
    results, rows = run(f"coverage_{study}", partial(one_draw, truth), tasks, options), []
    for (name, nrep), cell in results.groupby(["name", "nrep"], sort=False):
        for label in dict.fromkeys(column.split("|")[0] for column in cell if "|" in column):
            row = {
                "design": name,
                "intervals": "bootstrap" if nrep else "analytic",
                "quantity": label,
            }
            row |= {f"{level}%": mean_se(cell[f"{label}|cover|{level}"], 3) for level in LEVELS}
            row["mean lengths"] = " / ".join(
                f"{cell[f'{label}|length|{level}'].mean():.3f}" for level in LEVELS
            )
            rows.append(row | {"bias": mean_se(cell.get(f"{label}|error|95", []))})
    show(f"Coverage: {study}", rows)
    print(f"\nFailed bootstrap draws: {results.failed.sum()} of {results.nrep.sum()}")


def size_and_power(options):
    tasks = [
        dict(name=d, n=n, seed=s, kind=kind)
        for d, n, kind, count in TESTS
        for s in seeds(options, count)
    ]
    rows = [
        {"design": name, "n": n, "sampling": kind, "draws": len(cell)}
        | {test: mean_se(cell[test] < 0.05, 3) for test in cell.columns[4:]}
        for (name, n, kind), cell in run("tests", one_test, tasks, options).groupby(
            ["name", "n", "kind"], sort=False
        )
    ]
    show("Share of rejections at the 5% level", rows)


if __name__ == "__main__":
    options = arguments(__doc__, [*STUDIES, "tests"])
    for part in options.only:
        size_and_power(options) if part == "tests" else coverage(part, options)
