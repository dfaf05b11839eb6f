"""The coverage of the population's effects with ``panel=``, and with fixed effects."""

import numpy as np
from panel_designs import LAYOUTS, population_effects, probability, sample
from runner import arguments, run, seeds, show

from knpbinary import KNPBinary

DRAWS = 400


def judged(name, seed):
    layout = LAYOUTS[name]
    rng = np.random.default_rng([seed, 27])
    data = sample(layout, rng)
    data["y"] = rng.binomial(layout.trials, probability(data, layout)) / layout.trials
    linear = "v + d" if "v" in data else "d"
    if layout.has_dummies:
        res = KNPBinary.from_formula(f"y ~ {linear} + C(unit) | w", data).fit()
    else:
        res = KNPBinary.from_formula(f"y ~ {linear} | w", data, panel="unit").fit()
    effects = res.ape(["d", "w"])
    errors = effects.params - population_effects(layout)
    return {**errors.add_prefix("error "), **effects.bse.add_prefix("se ")}


def summary(name, results):
    row = {"layout": name}
    for effect, kind in ("d", "dummy"), ("w", "slope"):
        errors, se = results[f"error {effect}"], results[f"se {effect}"]
        row[f"{kind}: coverage"] = round((errors.abs() < 1.96 * se).mean(), 3)
        row[f"{kind}: length"] = round(3.92 * se.mean(), 4)
        row[f"{kind}: error over spread"] = round(se.mean() / errors.std(), 2)
        row[f"{kind}: bias over spread"] = round(errors.mean() / errors.std(), 2)
    return row


def main():
    options = arguments(__doc__)
    tasks = [{"name": name, "seed": seed} for seed in seeds(options, DRAWS) for name in LAYOUTS]
    results = run("panels", judged, tasks, options)
    rows = [summary(*part) for part in results.groupby("name", sort=False)]
    show(options, "panels", "95% intervals for the population's average effects", rows)


if __name__ == "__main__":
    main()
