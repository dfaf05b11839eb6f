"""The data and the fit that a choice of options stands for."""

from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

from knpbinary import KNPBinary, KNPDoubleBounded
from knpbinary._design import model_matrix

ROWS = 600
JUDGES = 21

TERMS = {
    "plain": "x + d | w + u",
    "category": "x + d + kind | w",
    "no bar": "x + d + w",
    "heaped": "x + d | w + hours",
    "fixed effects": "x + d + C(judge) | w",
    "absorbed": "x + d + C(judge) | w",
}
TREATMENTS = {
    "random": "d",
    "confounded": "2 * (w > 0.3) * (x > 0) + u > 0.4",
    "difference": "group * after",
    "cut-off": "w > 0.2",
}
SETTINGS = {
    "default": {},
    "normal": {"order": 0},
    "smooth": {"law": "smooth"},
    "hermite": {"order": 3},
    "least squares": {"loss": "ls"},
    "assume linear": {"assume_linear": True},
}
SHAPES = {"free": None, "monotone": "increasing", "concave": ["increasing", "concave"]}
MIRRORED = {"free": None, "monotone": "decreasing", "concave": ["decreasing", "convex"]}
DESIGNS = {
    "simple": {},
    "HC1": {"cov_type": "HC1"},
    "clusters": {"cluster": "village"},
    "two ways": {"cluster": ["village", "month"]},
    "strata": {"cluster": "village", "strata": "province"},
}


def draw(case, seed):
    """A survey of willingness to pay, in which x is endogenous if the case has an instrument."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(ROWS, 5)), columns=["z", "w", "u", "shock", "ask"])
    data["x"] = 0.8 * data.z + 0.6 * data.shock
    data["d"] = rng.integers(2, size=ROWS)
    data["kind"] = rng.choice(["a", "b", "c"], ROWS)
    data["hours"] = rng.integers(1, 15, ROWS) * (rng.random(ROWS) < 0.7)
    data["known"] = rng.normal(0, 0.3, ROWS)
    data["village"] = rng.integers(100, size=ROWS)
    data["province"] = data.village % 5
    data["month"] = rng.integers(48, size=ROWS)
    data["weight"] = rng.uniform(0.5, 2, ROWS)
    data["judge"] = np.arange(ROWS) % JUDGES
    data["copies"] = rng.choice([1, 1, 1, 2], ROWS)
    data[["group", "after"]] = rng.integers(2, size=(ROWS, 2))
    data["d"] = 1 * data.eval(TREATMENTS[case["treatment"]])

    worth = 0.5 * data.x + 0.5 * data.d + 0.5 * np.sin(1.5 * data.w) - 0.3
    worth += 0.6 * (data.hours == 0) * (case["terms"] == "heaped")
    worth += data.known * case["offset"]
    worth -= 0.4 * data.shock * (case["instrument"] != "none")
    probability = expit((worth - data.ask) / 0.55)
    worth -= rng.logistic(0, 0.55, ROWS)
    data["y"] = (worth > data.ask).astype(float)
    second_ask = data.ask + 1.4 * data.y - 0.7
    data["y2"] = (worth > second_ask).astype(float)
    data["price"] = in_money(case, data.ask)
    data["price2"] = in_money(case, second_ask)
    data["trials"] = 1
    if case["outcome"] != "binary":
        members = rng.integers(1, 7, ROWS)
        data["y"] = data.y + rng.binomial(members - 1, probability)
    if case["outcome"] == "counts":
        data["trials"] = members
    if case["outcome"] == "shares":
        data["y"] /= members

    if case["gaps"]:
        for name in ["x", "w", "y", "y2"]:
            data[name] = data[name].mask(rng.random(ROWS) < 0.02)
    return data.set_axis(rng.permutation(ROWS) + 1000)


def in_money(case, ask):
    if case["model"] == "paper":
        return -ask
    return np.exp(3 + ask / 2) if case["model"] == "log price" else 20 + 4 * ask


def terms_of(case):
    terms = TERMS[case["terms"]]
    return f"group + after + {terms}" if case["treatment"] == "difference" else terms


def build_model(case, data):
    terms = terms_of(case)
    shapes = (MIRRORED if case.get("is_swapped") else SHAPES)[case["shape"]]
    keywords = {"constraints": shapes and {"w": shapes}}
    if case["instrument"] != "none":
        terms = terms.replace("x", "[x ~ z]")
        keywords["control"] = case["instrument"]
    if case["panel"]:
        keywords["panel"] = "village"
    if case["offset"]:
        keywords["offset"] = "known"
    if case["weights"] == "sampling":
        keywords["weights"] = "weight"
    if case["weights"] == "frequency":
        keywords["freq_weights"] = "copies"
    if case["outcome"] == "counts":
        keywords["trials"] = "trials"

    if case["model"] == "two answers":
        bids = ("price", "price2")
        return KNPDoubleBounded.from_formula(f"y + y2 ~ {terms}", data, bids=bids, **keywords)
    if case["model"] == "no special":
        keywords["special"] = False
    if case["model"] == "paper":
        keywords["spec"] = "paper"
    price = "np.log(price)" if case["model"] == "log price" else "price"
    return KNPBinary.from_formula(f"y ~ {price} + {terms}", data, **keywords)


def fit(case, data):
    settings = SETTINGS[case["settings"]] | DESIGNS[case["design"]]
    if case["model"] == "paper":
        settings = {"order": 2, "n_components": 6, "radius": 20} | settings
    most_shown = JUDGES - (case["terms"] == "absorbed")
    with mock.patch.object(model_matrix, "MAX_CODED_LEVELS", most_shown):
        res = build_model(case, data).fit(**settings)
        return res.relax("d") if case["relax"] else res


def row_weights(case, rows):
    weights = {"none": 1, "sampling": rows.weight, "frequency": rows.copies}
    return rows.trials * weights[case["weights"]]


def has_money(case):
    return case["model"] not in ("no special", "paper") and case["terms"] != "absorbed"
