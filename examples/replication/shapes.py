"""Shape restrictions that are true: accuracy, coverage, the size of their tests, and violations.

The peers need pygam and lightgbm, from the benchmarks extra. They fit the first of the samples, and
are compared with our fits of those.
"""

import numpy as np
import pandas as pd
from runner import arguments, run, seeds, show
from shape_designs import DESIGNS, REGRESSORS, STEPS
from shape_study import bootstrapped, judged, peers

from knpbinary import KNPBinary

DRAWS = 500
PEER_DRAWS = 100
# The designs in which the restriction binds over a whole stretch.
BOOTSTRAPPED = ["no effect", "flat, then a kink"]


def tasks(options, draws, designs=DESIGNS):
    return [{"design": name, "seed": seed} for seed in seeds(options, draws) for name in designs]


def means(results):
    return (
        results.drop(columns="seed")
        .set_index("design")
        .astype(float)
        .groupby(level=0, sort=False)
        .mean()
    )


def one_flat_sample(seed):
    """Errors with and without a constraint on w, which has no effect, and of which d has none."""
    rng = np.random.default_rng([seed, 9])
    data = pd.DataFrame(rng.normal(size=(1000, 3)), columns=["v", "w", "u"])
    data["d"] = rng.integers(2, size=1000)
    data["y"] = 1 * (data.v + 0.4 * data.u > rng.normal(size=1000))
    errors = {}
    for label, constraints in ("free", None), ("constrained", {"w": "decreasing"}):
        res = KNPBinary.from_formula("y ~ v + d | w + u", data, constraints=constraints).fit()
        errors[f"{label}: slope in w"], errors[f"{label}: effect of d"] = res.ape(["w", "d"]).params
        errors[f"{label}: change in w"] = res.change("w", (-1, 1)).params.item()
    return errors


def flat(options):
    draws = [dict(seed=seed) for seed in seeds(options, 200)]
    errors = run("shapes_flat", one_flat_sample, draws, options).drop(columns="seed")
    table = pd.DataFrame({"bias": errors.mean(), "RMSE": errors.pow(2).mean() ** 0.5})
    show(
        options,
        "shapes_flat",
        "Effects that are truly zero",
        table.round(4).reset_index(names="effect"),
    )


def main():
    options = arguments(__doc__, ["accuracy", "peers", "bootstrap", "flat"])
    if "flat" in options.only:
        flat(options)
    if {"accuracy", "peers"} & set(options.only):
        ours = run("shapes", judged, tasks(options, DRAWS), options)
        table = means(ours)
        table["over free"] = table["RMSE"] / table.pop("free")
        table["violation"] = ours.groupby("design").violation.max()
        if "peers" in options.only:
            theirs = run("shapes_peers", peers, tasks(options, PEER_DRAWS), options)
            shared = means(theirs.merge(ours[["design", "seed", "RMSE"]]))
            for peer in "pyGAM", "LightGBM":
                table[f"over {peer}"] = shared["RMSE"] / shared[peer]
        title = "Coverage, the RMSE of the probability, rejections at 5%, and the worst violation"
        show(options, "shapes", title, table.map("{:.4g}".format, "ignore").reset_index())
    if "bootstrap" in options.only:
        drawn = run("shapes_bootstrap", bootstrapped, tasks(options, DRAWS, BOOTSTRAPPED), options)
        table = means(drawn)[[*REGRESSORS, *STEPS]].round(4).reset_index()
        show(options, "shapes_bootstrap", "Coverage with one-step bootstrap draws", table)


if __name__ == "__main__":
    main()
