"""Coverage of the intervals under two-way clusters, strata, HC1 and an offset."""

import numpy as np
import pandas as pd
from runner import arguments, run, seeds, show
from scipy.special import ndtr

from knpbinary import KNPBinary

N, FORMULA, STEP = 2000, "y ~ v + z | w", 1e-5
ROW = np.arange(N)
#: The groups that share part of each variable and of the error, and how the fit is told of them.
DESIGNS = {
    "50 by 40 clusters": ([ROW // 40, ROW % 40], dict(cluster=["first", "second"])),
    "100 units in 25 strata": ([ROW // 20, ROW // 80], dict(cluster="first", strata="second")),
    "HC1": ([], dict(cov_type="HC1")),
    "offset": ([], {}),
}


def index(data):
    return 0.7 * data.v + 0.4 * data.z + np.sin(1.5 * data.w) + data.o


def sample(name, seed):
    """Each group holds a fifth of the variance. Strata differ in z alone, and by design."""
    rng, groups = np.random.default_rng([seed, 3]), DESIGNS[name][0]
    random = groups[:1] if "strata" in name else groups

    def normal():
        shared = sum(rng.standard_normal(N)[group] for group in random)
        return np.sqrt(0.2) * shared + np.sqrt(1 - 0.2 * len(random)) * rng.standard_normal(N)

    data = pd.DataFrame({"v": normal(), "z": normal(), "w": normal()})
    data["o"] = 0.5 * data.z**2 - 0.5 if name == "offset" else 0.0
    if "strata" in name:
        data["z"] += np.linspace(-2, 2, 25)[groups[1]]
    data = data.assign(**dict(zip(("first", "second"), groups, strict=False)))
    return data.assign(y=index(data) > normal())


def asked(res):
    return {
        "effect of w": res.ape("w"),
        "effect of z": res.ape("z"),
        "margin": res.margins({"w": 1}),
    }


def true_values(name):
    data = pd.concat([sample(name, seed) for seed in range(2000)])

    def mean(**values):
        return ndtr(index(data.assign(**values))).mean()

    return [(mean(**{k: data[k] + STEP}) - mean()) / STEP for k in "wz"] + [mean(w=1.0)]


def one_draw(name, seed, nrep, truth):
    offset = "o" if name == "offset" else None
    res = KNPBinary.from_formula(FORMULA, sample(name, seed), offset=offset).fit(**DESIGNS[name][1])
    out = {"rejected": "data reject" in str(res.summary())}
    res = res.bootstrap(nrep, rng=seed, n_jobs=1) if nrep else res
    for (label, effects), value in zip(asked(res).items(), truth, strict=True):
        low, high = effects.conf_int().iloc[0]
        out[label] = bool(low <= value <= high)
    return out


if __name__ == "__main__":
    options = arguments(__doc__)
    tasks = [
        dict(name=name, seed=seed, nrep=nrep, truth=truth)
        for name, truth in ((name, np.round(true_values(name), 5).tolist()) for name in DESIGNS)
        for nrep, count in [(0, 500), (99, 200)][: 2 if DESIGNS[name][0] else 1]
        for seed in seeds(options, count)
    ]
    results = run("designs", one_draw, tasks, options).drop(columns=["seed", "truth"])
    results["intervals"] = np.where(results.pop("nrep"), "bootstrap", "analytic")
    table = results.groupby(["name", "intervals"], sort=False).mean().map("{:.3f}".format)
    show(
        options,
        "designs",
        "Coverage of 95% intervals, and the share of fits that warn",
        table.reset_index(),
    )
