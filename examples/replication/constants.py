"""Which of the estimator's constants matter: each is halved and doubled, and the fits compared.

A constant is a number with a name in capitals at the top of a module of the estimator. Each trial
runs on an edited copy of the package, so that whatever is derived from the constant follows it.
``--only`` takes the names of constants.
"""

import ast
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import panel_designs
import shape_designs
import share_designs
from heaped_designs import DESIGNS
from runner import arguments, run, show
from worlds import WORLDS

import knpbinary
from knpbinary import KNPBinary
from knpbinary.simulate import Design

PACKAGE = Path(knpbinary.__file__).parent
FOLDERS = ["_fit", "_likelihood", "_terms"]
# A change in probabilities, or in standard errors of an effect, that is only rounding.
ROUNDING = 1e-8
# A constant matters if it moves an effect or its interval by this share of a standard error.
MATERIAL = 0.1


def fits():
    """Varied fits, which between them take the main paths through the estimator."""
    for name, rows in ("IIA", 2000), ("IIB", 500), ("IVA", 2000), ("VB", 2000), ("IVB", 30_000):
        design = Design(name)
        yield KNPBinary.from_formula(design.formula, design.sample(rows, rng=0)).fit()
    for name in "small", "rare", "zeros and log", "many controls", "z times w":
        yield KNPBinary.from_formula(WORLDS[name].formula, WORLDS[name].sample(0)).fit()
    for name in "prices, shocks", "zeros, a log and no jump", "six grades", "400 days, shocks":
        data, formula, _, _ = DESIGNS[name].sample(0)
        yield KNPBinary.from_formula(formula, data).fit()

    rng = np.random.default_rng(0)
    cube = pd.DataFrame(rng.normal(size=(2000, 6)), columns=["v", "a", "b", "c", "d", "error"])
    cube["y"] = cube.v + cube.a * cube.b * cube.c > cube.error
    yield KNPBinary.from_formula("y ~ v | a + b + c + d", cube).fit()

    data = Design("IIB").sample(1000, rng=0)
    yield KNPBinary.from_formula("y ~ 1 | v + w1", data).fit(cluster=data.index // 5)
    yield KNPBinary.from_formula("y ~ v | w1", data).fit(law="hermite")
    yield KNPBinary.from_formula("y ~ v | w1", data[:400], spec="paper").fit(radius=10, n_jobs=1)
    design = Design("IVA")
    paper = KNPBinary.from_formula(design.formula, design.sample(3500, rng=0), spec="paper")
    yield paper.fit(order=2, n_components=20, radius=30)

    shares = share_designs.sample("beta", "curved logit", 0)
    yield KNPBinary.from_formula("y ~ v + z | w1 + w2", shares).fit()
    layout = panel_designs.LAYOUTS["600 groups of 10, logistic"]
    panel = panel_designs.sample(layout, rng)
    panel["y"] = rng.random(len(panel)) < panel_designs.probability(panel, layout)
    yield KNPBinary.from_formula("y ~ v + d + C(unit) | w", panel).fit()
    for name in "a kink, then flat", "two restrictions":
        design = shape_designs.DESIGNS[name]
        data = design.sample(0)
        yield KNPBinary.from_formula(
            shape_designs.FORMULA, data, constraints=design.constraints
        ).fit()


def record(path):
    """Save each fit's probabilities, and its effects with their standard errors."""
    numbers = {}
    with warnings.catch_warnings(action="ignore"):
        for number, res in enumerate(fits()):
            effects = res.ape()
            numbers[f"p{number}"] = res.predict()
            numbers[f"effects{number}"] = [effects.params, effects.bse]
    np.savez(path, **numbers)


def constants(source):
    """The assignments of a plain number to a name in capitals, at the top level of a module."""
    for node in ast.parse(source).body:
        match node:
            case ast.Assign([ast.Name(name)], ast.Constant(int() | float())) if name.isupper():
                yield name, node.value


def numbers_with(module=None, name=None, factor=1):
    """The recorded numbers with one constant multiplied, or ``None`` if a fit then fails."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, "knpbinary"))
        if module is not None:
            source = (copy / module).read_text()
            node = dict(constants(source))[name]
            value = type(node.value)(factor * node.value)
            lines = source.splitlines()
            lines[node.lineno - 1] = f"{name} = {value!r}"
            (copy / module).write_text("\n".join(lines))
        path = Path(folder, "numbers.npz")
        environment = os.environ | {"PYTHONPATH": folder, "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, __file__, "record", path]
        failed = subprocess.run(command, env=environment, capture_output=True).returncode
        return None if failed else dict(np.load(path))


def changes(baseline, module, name, factor):
    """The largest change over the fits: in probabilities, and in effects or their errors."""
    found = numbers_with(module, name, factor)
    if found is None:
        return {"probability": np.inf, "effect": np.inf}
    in_probability = []
    in_effects = []
    for key, before in baseline.items():
        if key.startswith("p"):
            in_probability.append(np.sqrt(np.mean((found[key] - before) ** 2)))
        else:
            _, std_err = before
            in_effects.append(np.max(np.abs(found[key] - before) / std_err))
    return {"probability": max(in_probability), "effect": max(in_effects)}


def verdict(row):
    if max(row["probability"], row["effect"]) < ROUNDING:
        return "no change"
    return "matters" if row["effect"] >= MATERIAL else "slight"


def main():
    tasks = [
        {"module": str(path.relative_to(PACKAGE)), "name": name, "factor": factor}
        for folder in FOLDERS
        for path in sorted((PACKAGE / folder).rglob("*.py"))
        for name, _ in constants(path.read_text())
        for factor in (0.5, 2)
    ]
    options = arguments(__doc__, sorted({task["name"] for task in tasks}))
    tasks = [task for task in tasks if task["name"] in options.only]
    baseline = numbers_with()
    if baseline is None:
        sys.exit(f"A fit fails with no constant changed. To see why, run {__file__} record FILE.")
    results = run("constants", partial(changes, baseline), tasks, options)
    largest = results.groupby(["module", "name"], sort=False)[["probability", "effect"]].max()
    table = largest.map("{:.2g}".format).assign(verdict=largest.apply(verdict, axis=1))
    title = "The largest change when a constant is halved or doubled"
    show(options, "constants", title, table.reset_index().to_dict("records"))
    print(pd.Series(table["verdict"]).value_counts().to_string())


if __name__ == "__main__":
    if sys.argv[1:2] == ["record"]:
        record(sys.argv[2])
    else:
        main()
