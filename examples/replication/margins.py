"""Coverage of the intervals for margins, changes and effects at given values."""

from functools import partial

import numpy as np
from runner import arguments, run, seeds, show
from scipy.special import logit
from worlds import S_CURVE, WORLDS

from knpbinary import KNPBinary
from knpbinary.simulate import Design

IIB = Design("IIB")
STEP = 1e-5
ASKED = {
    "margin at w1 = 1": lambda res: res.margins(at={"w1": 1}),
    "margin where v > 0": lambda res: res.margins(where="v > 0"),
    "policy: v times 1.2": lambda res: res.margins(at={"v": lambda d: 1.2 * d.v}),
    "one more unit of v": lambda res: res.change("v"),
    "w1 from 0.5 to 1.5": lambda res: res.change("w1", (0.5, 1.5)),
    "risk ratio, w1 from 0.5 to 1.5": lambda res: res.change("w1", (0.5, 1.5), scale="ratio"),
    "odds ratio, one more unit of v": lambda res: res.change("v", scale="odds"),
    "effect of v at w1 = 1": lambda res: res.ape("v", at={"w1": 1}),
    "effect of w1, trimmed by 5%": lambda res: res.ape("w1", trim=0.05),
}
DESIGNS = {
    "IIB": IIB,
    "probit": WORLDS["probit"],
    "log of w": WORLDS["log of w"],
    "S-curve": S_CURVE,
}


def true_values(name):
    """The quantities in the order of ASKED, from a million rows."""
    design = DESIGNS[name]
    data = IIB.sample(10**6, 0) if name == "IIB" else design.sample(0, 10**6)

    def mean(rows=data, **values):
        return np.mean(design.probability(rows.assign(**values)))

    inner = data[data.w1.between(*data.w1.quantile([0.05, 0.95]))]
    return [
        mean(w1=1.0),
        mean(data[data.v > 0]),
        mean(v=1.2 * data.v),
        mean(v=data.v + 1) - mean(),
        mean(w1=1.5) - mean(w1=0.5),
        mean(w1=1.5) / mean(w1=0.5),
        np.exp(logit(mean(v=data.v + 1)) - logit(mean())),
        (mean(w1=1.0, v=data.v + STEP) - mean(w1=1.0)) / STEP,
        (mean(inner, w1=inner.w1 + STEP) - mean(inner)) / STEP,
    ]


def one_draw(truths, name, seed):
    design = DESIGNS[name]
    data = IIB.sample(2000, [seed, 2000]) if name == "IIB" else design.sample(seed)
    res = KNPBinary.from_formula(design.formula, data).fit()
    covered = {}
    for (label, ask), truth in zip(ASKED.items(), truths[name], strict=True):
        low, high = ask(res).conf_int().iloc[0]
        covered[label] = bool(low <= truth <= high)
    return covered


if __name__ == "__main__":
    options = arguments(__doc__)
    truths = {name: true_values(name) for name in DESIGNS}
    tasks = [{"name": name, "seed": seed} for name in DESIGNS for seed in seeds(options, 500)]
    results = run("margins", partial(one_draw, truths), tasks, options)
    table = results.groupby("name", sort=False)[list(ASKED)].mean().T.map("{:.3f}".format)
    show(
        options, "margins", "Coverage of 95% intervals", table.rename_axis("quantity").reset_index()
    )
