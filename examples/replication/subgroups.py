"""Does an effect differ between two groups? Coverage of the intervals that answer that.

No formula here offers the interaction, so each interval rests on the debiased fit's remainder.
"""

import numpy as np
import statsmodels.formula.api as smf
from runner import arguments, run, seeds, show
from subgroup_designs import DESIGNS, group_means, true_values
from truth import covers, draw_outcome, rmse

from knpbinary import KNPBinary

ROWS, DRAWS = 2000, 500
REFITS = {"score": 199, "params": 99, "basis": 99, "tuning": 49}


def fitted(name, form, seed):
    design = DESIGNS[name]
    rng = np.random.default_rng([seed, 4])
    data = design.rows(ROWS, rng)
    data = draw_outcome(data, design.probability(data), rng)
    model = KNPBinary.from_formula(design.formula(form), data, weights=data.get("weight"))
    return data, model.fit(cluster=data.get("village"))


def scored(name, res):
    """Whether each interval covers, with the difference's error and its standard error."""
    design = DESIGNS[name]
    truth = true_values(name)
    effects = res.cape(design.variable, where=[design.group, f"not ({design.group})"])
    group, rest = effects.conf_int().to_numpy()
    difference = effects.t_test([1, -1])
    return {
        "group": covers(group, truth["group"]),
        "rest": covers(rest, truth["rest"]),
        "difference": covers(difference.conf_int(), truth["difference"]),
        "error": difference.effect.item() - truth["difference"],
        "std_err": difference.sd.item(),
    }


def one_sample(name, form, seed):
    design = DESIGNS[name]
    data, res = fitted(name, form, seed)
    record = scored(name, res)

    new = data[:20]
    true_probability = np.asarray(design.probability(new))
    low, high = res.get_prediction(new).conf_int().T
    if "shock" not in data:
        record["probabilities"] = np.mean((low <= true_probability) & (true_probability <= high))
    if design.oracle:
        probit = smf.probit(design.oracle, data).fit(disp=False)
        difference = group_means(design, probit.predict, data)["difference"]
        record["oracle error"] = difference - true_values(name)["difference"]
    return record


def one_bootstrap(name, refit, seed):
    _, res = fitted(name, "as written", seed)
    record = scored(name, res.bootstrap(REFITS[refit], refit=refit, rng=seed, n_jobs=1))
    analytic = scored(name, res)
    ratio = record["std_err"] / analytic["std_err"]
    return {"covered": record["difference"], "analytic": analytic["difference"], "ratio": ratio}


def analytic_coverage(options):
    tasks = [
        dict(name=name, form=form, seed=seed)
        for name in DESIGNS
        for form in ("as written", "all in g")
        for seed in seeds(options, DRAWS)
    ]
    results = run("subgroups", one_sample, tasks, options)
    rows = []
    for (name, form), cell in results.groupby(["name", "form"], sort=False):
        row = {"design": name, "formula": form}
        for label in ("difference", "group", "rest", "probabilities"):
            if cell[label].notna().all():
                row[label] = f"{cell[label].mean():.3f}"
        row["RMSE"] = f"{rmse(cell['error']):.4f}"
        if DESIGNS[name].oracle:
            row["RMSE over the oracle's"] = (
                f"{rmse(cell['error']) / rmse(cell['oracle error']):.2f}"
            )
        rows.append(row)
    show(options, "subgroups", "Coverage of 95% intervals, and the difference's RMSE", rows)


def bootstrap_agreement(options):
    names = ["one region of three", "100 clusters", "weights", "instrument", "few counterparts"]
    tasks = [
        dict(name=name, refit=refit, seed=seed)
        for name in names
        for refit in REFITS
        for seed in seeds(options, 5 if refit == "tuning" else 20)
    ]
    results = run("subgroups_bootstrap", one_bootstrap, tasks, options)
    rows = [
        {
            "design": name,
            "refit": refit,
            "samples": len(cell),
            "coverage": f"{cell['covered'].mean():.2f}",
            "analytic coverage": f"{cell['analytic'].mean():.2f}",
            "standard error over the analytic": f"{cell['ratio'].mean():.2f}",
        }
        for (name, refit), cell in results.groupby(["name", "refit"], sort=False)
    ]
    show(options, "subgroups_bootstrap", "The difference under each bootstrap", rows)


if __name__ == "__main__":
    parts = {"analytic": analytic_coverage, "bootstrap": bootstrap_agreement}
    options = arguments(__doc__, parts)
    for part in options.only:
        parts[part](options)
