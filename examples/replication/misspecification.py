"""Whether a fit says when its model is wrong, and whether relax() corrects it."""

import warnings
from functools import partial

import numpy as np
import statsmodels.formula.api as smf
from intervals import clustered
from runner import arguments, run, seeds, show
from truth import covers
from worlds import RIGHT, WORLDS, true_effects

from knpbinary import KNPBinary, SpecificationWarning
from knpbinary.simulate import DESIGNS, Design

DRAWS, TEST_ROWS = 500, 5000
TESTS = {
    "special regressor is linear": "v linear",
    "other linear terms are linear": "others linear",
    "no interaction is left out": "interactions",
    "error variance is constant": "variance",
    "error is normal": "normal error",
}


def checked(model, **keywords):
    """The fit, and a record of its warning and its tests."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(**keywords)
    warned = any(warning.category is SpecificationWarning for warning in caught)
    return res, {"warned": warned, "any warning": bool(caught)} | res.check().pvalue.to_dict()


def covered(effects, truth):
    """For each true effect, whether its interval holds it."""
    intervals = effects.conf_int()
    return [covers(intervals.loc[name], value) for name, value in truth.items()]


def one_world(truths, name, seed):
    world, truth = WORLDS[name], truths[name]
    data, test = world.sample(seed), world.sample(seed, TEST_ROWS)
    res, out = checked(KNPBinary.from_formula(world.formula, data))
    for label, fit in {"written": res, "final": res.relax() if out["warned"] else None}.items():
        if fit is not None:
            effects, error = fit.ape(), fit.predict(test) - world.probability(test)
        out[f"{label}|covered"] = covered(effects, truth)
        out[f"{label}|w1"] = effects.params["w1"] - truth["w1"]
        out[f"{label}|rmse"] = np.sqrt(np.mean(error**2))
    probit = smf.probit(world.formula.replace("|", "+"), data).fit(disp=False)
    slopes = probit.get_margeff(dummy=True).summary_frame().iloc[:, 0]
    return out | {"Probit|w1": slopes["w1"] - truth["w1"]}


def one_design(truths, name, sampling, seed):
    design = Design(name)
    if sampling == "clustered":
        model = KNPBinary.from_formula("y ~ v + z | w1", clustered(design, seed))
        return checked(model, cluster="firm")[1]
    data = design.sample(2000, [seed, 2000])
    weights = np.exp(0.5 * data.v) if sampling == "weighted" else None
    res, out = checked(KNPBinary.from_formula(design.formula, data, weights=weights))
    if sampling == "plain":
        out["covered"] = covered(res.ape(), truths[name])
    return out


def rejections(cell):
    shares = {label: cell[label] for label in ("warned", "any warning")} | {
        label: cell[test].dropna() < 0.05 for test, label in TESTS.items() if test in cell
    }
    return {label: f"{share.mean():.3f}" for label, share in shares.items() if len(share)}


def in_worlds(options):
    tasks = [dict(name=name, seed=seed) for name in WORLDS for seed in seeds(options, DRAWS)]
    truths = {name: true_effects(name) for name in WORLDS}
    cells = run("worlds", partial(one_world, truths), tasks, options).groupby("name", sort=False)
    rows = [
        {"world": k, "model": "right" if k in RIGHT else "wrong"} | rejections(c) for k, c in cells
    ]
    show(
        options,
        "misspecification_tests",
        "Shares of warnings, and of rejections at the 5% level",
        rows,
    )
    rows = []
    for name, cell in cells:
        shares = {k: np.mean(cell[f"{k}|covered"].tolist(), axis=0) for k in ("written", "final")}
        ours, probit = (np.linalg.norm(cell[f"{k}|w1"]) for k in ("final", "Probit"))
        rows.append(
            {
                "world": name,
                "least coverage, as written": f"{shares['written'].min():.3f}",
                "coverage of v, z, w1, w2": " ".join(
                    f"{share:.3f}" for share in shares["final"][:4]
                ),
                "least coverage": f"{shares['final'].min():.3f}",
                "RMSE(p), as written": f"{cell['written|rmse'].mean():.3f}",
                "RMSE(p)": f"{cell['final|rmse'].mean():.3f}",
                "RMSE of w1's effect over Probit's": f"{ours / probit:.1f}",
            }
        )
    show(options, "misspecification", "With relax() after each warning", rows)


def coverage(cell):
    """The mean and the least coverage of the effects, if the cell's true effects are known."""
    if cell["covered"].isna().any():
        return {}
    shares = np.mean(cell["covered"].tolist(), axis=0)
    return {"mean coverage": f"{shares.mean():.3f}", "least coverage": f"{shares.min():.3f}"}


def in_designs(options):
    cells = [(name, "plain") for name in DESIGNS]
    cells += [("IIA", "weighted"), ("IIA", "clustered")]
    tasks = [
        dict(name=name, sampling=sampling, seed=seed)
        for name, sampling in cells
        for seed in seeds(options, DRAWS)
    ]
    truths = {name: Design(name).ape() for name in DESIGNS}
    results = run("checks", partial(one_design, truths), tasks, options)
    rows = [
        {"design": name, "sampling": sampling} | rejections(cell) | coverage(cell)
        for (name, sampling), cell in results.groupby(["name", "sampling"], sort=False)
    ]
    title = "Shares of warnings and of rejections at the 5% level, and coverage of 95% intervals"
    show(options, "misspecification_designs", title, rows)


if __name__ == "__main__":
    options = arguments(__doc__, ["worlds", "designs"])
    for part in options.only:
        {"worlds": in_worlds, "designs": in_designs}[part](options)
