"""Coverage and length of the intervals, and size and power of the specification tests."""

from functools import cache, partial

import numpy as np
import pandas as pd
from runner import arguments, mean_se, run, seeds, show
from scipy import stats

from knpbinary import KNPBinary
from knpbinary.simulate import Design

N, LEVELS, BETA = 2000, (90, 95, 99), 0.5
DRAWS, REFITTED, NREP = 500, 200, 199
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
    profile = cache(lambda alpha: res.g_profile("w1", alpha=alpha))
    points = anchor.loc[[0] * 101].assign(w1=profile(1 - LEVELS[0] / 100).w1.to_numpy())
    truth = design.g(points) - design.g(anchor)
    band = record("band for g", truth, lambda alpha: profile(alpha)[["band_lower", "band_upper"]])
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


def one_draw(truth, study, name, seed, refit):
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
    kinds = {"analytic": res, "score": res.bootstrap(NREP, refit="score", rng=seed, n_jobs=1)}
    if refit:
        kinds["bootstrap"] = res.bootstrap(NREP, rng=seed, n_jobs=1)
    out = {"failed": kinds.get("bootstrap", res).n_failed}
    for kind, fit in kinds.items():
        found = effect_records(fit, name, truth[name]) if study != "control" else {}
        if study in ("control", "clustered"):
            found |= band_records(fit, design, data)
        out |= {f"{kind}|{key}": value for key, value in found.items()}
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
    """Full refits take the first of the draws. Score draws are also shown on just those."""
    tasks = [
        dict(study=study, name=name, seed=seed, refit=refits and k < REFITTED)
        for name in STUDIES[study]
        for refits in [study != "control" or name == "IIB"]
        for k, seed in enumerate(seeds(options, REFITTED if study == "paper" else DRAWS))
    ]
    truth = {name: true_effects(name) for name in STUDIES[study]}
    results, rows = run(f"intervals_{study}", partial(one_draw, truth), tasks, options), []
    labels = dict.fromkeys(column.split("|")[1] for column in results if "|" in column)
    for name, every in results.groupby("name", sort=False):
        first = every[every.refit]
        cells = [("analytic", every), ("score", every), ("score", first), ("bootstrap", first)]
        for kind, cell in {(k, len(c)): (k, c) for k, c in cells if len(c)}.values():
            for label in labels:
                key = f"{kind}|{label}"
                row = {"design": name, "intervals": kind, "draws": len(cell), "quantity": label}
                row |= {f"{level}%": mean_se(cell[f"{key}|cover|{level}"], 3) for level in LEVELS}
                row |= {f"length {k}%": f"{cell[f'{key}|length|{k}'].mean():.3f}" for k in LEVELS}
                rows.append(row | {"bias": mean_se(cell.get(f"{key}|error|95", []))})
    show(options, f"intervals_{study}", f"Coverage: {study}", rows)
    print(f"\nFailed bootstrap draws: {results.failed.sum()} of {NREP * results.refit.sum()}")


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
    show(options, "intervals_tests", "Share of rejections at the 5% level", rows)


if __name__ == "__main__":
    options = arguments(__doc__, [*STUDIES, "tests"])
    for part in options.only:
        size_and_power(options) if part == "tests" else coverage(part, options)
