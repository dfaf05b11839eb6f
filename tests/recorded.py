"""Records what many varied fits report, so that a rewrite can show that it changes nothing.

Run ``python -m tests.recorded save FILE`` before the change, and ``compare FILE`` after it. The
record has the numbers, the printed tables, the warnings and the plotted lines of each fit in a plan
of combinations, of some awkward fits, and of each stored file.
"""

import argparse
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import knpbinary
from knpbinary import KNPBinary, KNPDoubleBounded, KNPEffects, KNPResults
from tests import support
from tests.combinations.case import draw, fit
from tests.combinations.features import plan

TOLERANCE = 1e-8
STORED = Path(__file__).with_name("stored")


def questions(res, x, dummy, w, refit):
    """By its name, each question for a fit that has these three variables."""
    asked = {
        "summary": res.summary,
        "fit": lambda: np.r_[res.params, res.bse, res.llf, res.aic, res.converged],
        "tuning": lambda: res.tuning.table,
        "residuals": lambda: np.c_[res.predict(), res.resid_dev, res.resid_generalized],
        "predictions": lambda: res.get_prediction().summary_frame(),
        "index": lambda: res.get_prediction(which="linear").summary_frame(),
        "ape": res.ape,
        "uncorrected": lambda: res.ape(x, bias_correction=False, per="sd", trim=0.02),
        "by row": lambda: res.partial_effects(x),
        "cape": lambda: res.cape(x, by=dummy),
        "margins": lambda: res.margins({w: np.mean}, by=dummy),
        "risk ratio": lambda: res.change([x, w], scale="ratio"),
        "at the mean": lambda: res.get_margeff("mean", "eydx"),
        "g": lambda: res.g_profile(w),
        "median": lambda: res.wtp(["median", "mean"], by=dummy),
        "value": lambda: res.value_of(dummy),
        "error": lambda: res.error_dist.ppf_interval([0.2, 0.999]),
        "check": res.check,
        "comparison": lambda: res.compare_probit(x).summary(),
        "first stage": lambda: f"{res.first_stage}{res.exogeneity_test()}",
    }
    drawn = []

    def bootstrap():
        drawn.append(res.bootstrap(4, refit=refit, rng=0, n_jobs=1))
        return drawn[0].summary()

    return asked | {
        "bootstrap": bootstrap,
        "drawn effects": lambda: drawn[0].change([x, dummy], scale="odds"),
        "drawn predictions": lambda: drawn[0].get_prediction().summary_frame(),
        "drawn value": lambda: drawn[0].value_of(dummy),
    }


def plots(res, x, dummy, w):
    return {
        "plot_probability": lambda: res.plot_probability(w, by=dummy),
        "averaged probability": lambda: res.plot_probability(w, average=True),
        "plot_effect": lambda: res.plot_effect(x, w),
        "plot_demand": lambda: res.plot_demand(by=dummy),
        "plot_calibration": res.plot_calibration,
        "plot_g": res.plot_g,
        "plot_g_surface": res.plot_g_surface,
        "plot_error_density": res.plot_error_density,
        "plot_tuning": res.plot_tuning,
        "plot_spectrum": res.plot_spectrum,
    }


def drawn_in(figure):
    """The points of a figure's lines and bands, and its text."""
    points = [np.zeros((0, 2))]
    words = []
    for panel in figure.axes:
        points += [line.get_xydata() for line in panel.lines]
        points += [path.vertices for band in panel.collections for path in band.get_paths()]
        words += [panel.get_title(), panel.get_xlabel(), panel.get_ylabel()]
        words += panel.get_legend_handles_labels()[1]
    plt.close(figure)
    return np.vstack(points), str(words)


def numbers_and_text(found):
    if isinstance(found, Figure):
        return drawn_in(found)
    if isinstance(found, KNPEffects):
        return found.summary_frame().to_numpy(), str(found.summary())
    if isinstance(found, pd.DataFrame):
        return found.select_dtypes("number").to_numpy(), str([*found.columns, *found.index])
    if isinstance(found, np.ndarray):
        return found, ""
    return np.zeros(0), "" if isinstance(found, KNPResults) else str(found)


def outcome_of(question):
    """What a question returns or raises, and its numbers and text, with any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = question()
        except (ValueError, NotImplementedError, IndexError) as error:
            found = repr(error)
        numbers, text = numbers_and_text(found)
    warned = [f"\n{w.category.__name__}: {w.message}" for w in caught]
    return found, (numbers, text + "".join(warned))


def record(make, names, refit, with_plots):
    plt.switch_backend("agg")
    res, made = outcome_of(make)
    if not isinstance(res, KNPResults):
        return {"made": made}
    asked = questions(res, *names, refit)
    if with_plots:
        asked |= plots(res, *names)

    def without_data():
        res.remove_data()
        return pickle.loads(pickle.dumps(res)).summary()

    asked["without data"] = without_data
    return {"made": made} | {name: outcome_of(ask)[1] for name, ask in asked.items()}


def fit_of_case(case, number):
    return fit(case, draw(case, [0, number]))


def awkward_fit(name):
    """Fits with what the plan lacks: notes of each kind, Hermite distributions, and many rows."""
    rng = np.random.default_rng(0)
    data = support.survey(20_000 if name == "many rows" else 1200)
    formula = "y ~ v + z + d | a + b"
    model = {}
    settings = {}
    noise = rng.normal(size=len(data))
    match name:
        case "two peaks" | "many rows":
            error = noise / 2 + rng.choice([-2, 2], len(data))
            data["y"] = 3 * data.v + data.z * data.a / 3 + np.sin(2 * data.a) > error
        case "misspecified":
            data["y"] = data.v + data.z**2 + data.d * data.v + data.a / 3 - 2 > noise
        case "poor overlap":
            data["d"] = 1 * (data.a + noise / 3 > 3)
        case "separated":
            data["y"] = data.y.where(data.region != "east", 1)
            formula = "y ~ v + z + d + region | a"
        case "weak and coarse":
            data["v"] = rng.integers(4, size=len(data))
            model = {"special": "v"}
            settings = {"cluster": data.firm // 5}
        case "steep and heaped":
            data["a"] = rng.lognormal(size=len(data))
            data["b"] = data.b.clip(30)
            data["y"] = data.v + 1.5 * np.log(data.a) + 2 * (data.b == 30) > noise
        case "shocks":
            data["a"] = data.a.to_numpy()[data.index // 6]
            data["y"] = data.v + noise[data.index // 6] > noise
        case "dummies":
            formula = "y ~ v + z + d + C(firm) | a"
        case "rejected constraint":
            model = {"constraints": {"a": "increasing", "v": "decreasing"}}
            data["v"] = -data.v
            formula = "y ~ z + d | v + a"
        case "paper":
            data = data[:300].assign(v=-data.v)
            model = {"spec": "paper"}
            settings = {"order": [0, 2], "radius": [1, 10], "n_jobs": 1}
        case "cross-validated":
            settings = {"tuning": "cv", "order": [0, 2], "n_jobs": 1}
        case "hermite":
            settings = {"law": "hermite", "use_t": True}
        case "unconverged":
            settings = {"maxiter": 0, "order": 3}
        case "two bids":
            data = support.bids(500).rename(columns={"z": "d", "w": "a"}).assign(z=noise[:500])
            formula = "yes + yes2 ~ d + z | a"
            return KNPDoubleBounded.from_formula(
                formula, data, bids=("bid", "bid2"), log=True
            ).fit()
    return KNPBinary.from_formula(formula, data, **model).fit(**settings)


AWKWARD = [
    *("many rows", "two peaks", "misspecified", "poor overlap", "separated", "weak and coarse"),
    *("steep and heaped", "shocks", "dummies", "rejected constraint", "paper", "cross-validated"),
    *("hermite", "unconverged", "two bids"),
]


def tasks():
    """By its name, the arguments of :func:`record` for each fit."""
    found = {}
    for name in AWKWARD:
        refit = "tuning" if name == "two peaks" else None
        found[name] = (partial(awkward_fit, name), ("z", "d", "a"), refit, name != "many rows")
    for number, case in enumerate(plan(0)):
        make = partial(fit_of_case, case, number)
        found[f"case {number}"] = (make, ("x", "d", "w"), case["refit"], number % 4 == 0)
    for path in sorted(STORED.glob("*.pkl")):
        found[path.stem] = (partial(knpbinary.load, path), ("z", "region", "a"), None, False)
    return found


def difference(old, new):
    """How two outcomes of a question differ, or nothing."""
    (old_numbers, old_text), (new_numbers, new_text) = old, new
    if old_text != new_text:
        lines = [text.splitlines() for text in (old_text, new_text)]
        only_old = [f"\n  - {line}" for line in lines[0] if line not in lines[1]]
        only_new = [f"\n  + {line}" for line in lines[1] if line not in lines[0]]
        return "the text" + "".join(only_old[:3] + only_new[:3])
    if old_numbers.shape != new_numbers.shape:
        return "the shape"
    is_close = np.isclose(old_numbers, new_numbers, TOLERANCE, TOLERANCE, equal_nan=True)
    if is_close.all():
        return ""
    return f"{old_numbers[~is_close][0]} became {new_numbers[~is_close][0]}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["save", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", nargs="+", help="the names of some fits")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    recorded = pickle.loads(options.file.read_bytes()) if options.action == "compare" else None
    every_task = tasks()
    names = options.only or list(recorded or every_task)
    calls = (joblib.delayed(record)(*every_task[name]) for name in names)
    found = dict(zip(names, joblib.Parallel(options.jobs)(calls), strict=True))
    if recorded is None:
        options.file.write_bytes(pickle.dumps(found))
        sys.exit()

    changed = set()
    for name, outcomes in found.items():
        for question, old in recorded[name].items():
            if how := difference(old, outcomes.get(question, outcomes["made"])):
                changed.add(name)
                print(f"{name}, {question}: {how}")
    print(f"{len(changed)} of {len(found)} fits changed.")
    sys.exit(bool(changed))
