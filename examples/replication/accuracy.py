"""The paper's Monte Carlo comparison, with the default fit on the same draws.

published.csv holds the figures in the simulation tables of Yan, arXiv 2410.15734.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from runner import arguments, mean_se, run, seeds, show

from knpbinary import KNPBinary
from knpbinary.simulate import DESIGNS, Design

TEN_VARIABLE_METHODS = ["default", "KNP", "KPB", "SNP", "Probit", "P2PB"]
ONE_VARIABLE_METHODS = [*TEN_VARIABLE_METHODS, "P3PB", "P4PB"]
METHODS = [*ONE_VARIABLE_METHODS, "Hermite"]
FIT_OPTIONS = {"KPB": {"order": 0}, "Hermite": {"law": "hermite"}}
METRICS = {"rmse_p": "RMSE(p)", "mad_p": "MAD(p)", "rmse_g": "RMSE(g)", "mad_g": "MAD(g)"}
TEST_ROWS = 10_000
GRID = np.linspace(-2, 2, 41)


def polynomial_probit(design, train, test, degree):
    """The published cells match v as an offset in the A designs, and a free fit in the B ones."""

    def columns(data):
        w = data[design.columns].to_numpy()
        products = itertools.chain.from_iterable(
            itertools.combinations_with_replacement(range(w.shape[1]), k + 1) for k in range(degree)
        )
        return np.column_stack([w[:, list(js)].prod(axis=1) for js in products])

    if design.name.endswith("A"):
        fit = sm.Probit(train.y, columns(train), offset=train.v.to_numpy()).fit(disp=False)
        g = columns(test) @ fit.params.to_numpy()
        return fit.model.cdf(test.v + g), g, fit.converged
    fit = sm.Probit(train.y, np.column_stack([np.ones(len(train)), train.v, columns(train)]))
    fit = fit.fit(disp=False)
    constant, slope, *rest = fit.params
    index = columns(test) @ rest
    return fit.model.cdf(constant + slope * test.v + index), index / slope, fit.converged


def knp(design, train, test, method):
    """The paper's simulations leave w unstandardised, with g anchored at zero."""
    paper = dict(spec="paper", standardize=False, w_star=0.0)
    formula = design.formula.replace("|", "+") if method == "SNP" else design.formula
    settings = dict(w_star=0.0) if method in ("default", "Hermite") else paper
    model = KNPBinary.from_formula(formula, train, **settings)
    res = model.fit(**FIT_OPTIONS.get(method, {}))
    index = res.predict(test, which="linear").to_numpy()
    return res.error_dist.cdf(index), index - res.sign * test.v.to_numpy(), res.converged


def one_draw(name, n, seed, method):
    design = Design(name)
    train, test = design.sample(n, [seed, n]), design.sample(TEST_ROWS, [seed, 0])
    line = pd.DataFrame({"v": 0.0, "w1": GRID[: len(GRID) * (name in ("IA", "IIB") and n == 2000)]})
    points = pd.concat([test, line], ignore_index=True)
    if method.startswith("P"):
        degree = 1 if method == "Probit" else int(method[1])
        p, g, converged = polynomial_probit(design, train, points, degree)
    else:
        p, g, converged = knp(design, train, points, method)
    out = {"converged": bool(converged), "curve": np.round(g[TEST_ROWS:], 3).tolist()}
    truth = design.g(test) - design.g(np.zeros((1, len(design.columns))))
    errors = {"p": np.asarray(p)[:TEST_ROWS] - design.probability(test), "g": g[:TEST_ROWS] - truth}
    for what, error in errors.items():
        out |= {f"rmse_{what}": np.sqrt(np.mean(error**2)), f"mad_{what}": np.mean(np.abs(error))}
    return out


def tasks(options):
    for name in DESIGNS:
        cells, methods = {500: 200, 1000: 200, 2000: 200}, ONE_VARIABLE_METHODS
        if len(Design(name).columns) > 1:
            cells, methods = {2000: 100, 5000: 30, 10_000: 30}, TEN_VARIABLE_METHODS
        if name == "IVB":
            methods = [*methods, "Hermite"]
        if name.startswith("V"):
            cells, methods = {2000: 100}, ["default", "Probit", "P2PB"]
        for n, count in cells.items():
            for seed, method in itertools.product(seeds(options, count), methods):
                if method in options.only:
                    yield dict(name=name, n=n, seed=seed, method=method)


def report(results, options):
    published = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=[0, 1, 2])
    print(
        "Fits that did not converge:",
        results[~results.converged].groupby("method").size().to_dict(),
    )
    for metric, title in METRICS.items():
        rows, gaps = [], []
        for (name, n), cell in results.groupby(["name", "n"], sort=False):
            rows.append({"design": name, "n": n, "draws": cell.seed.nunique()})
            for method, values in cell.groupby("method", sort=False)[metric]:
                rows[-1][method] = mean_se(values, 4 if metric.endswith("p") else 3)
                theirs = published[metric].get((name, n, method), np.nan)
                if method == "KNP":
                    rows[-1]["published KNP"] = f"{theirs:.3f}".replace("nan", "")
                if abs(values.mean() / theirs - 1) > 0.15 and not name.startswith("IV"):
                    gaps.append(f"{name} {n} {method}: {values.mean():.3f} against {theirs:.3f}")
        show(options, f"accuracy_{metric}", title, rows)
        print("\nMore than 15% from the published figure:", "; ".join(gaps) or "none")


def figure(results, path):
    """The paper's figure: every draw's estimate of g, their mean, and the truth."""
    import matplotlib.pyplot as plt

    methods = [
        m for m in ("default", "KNP", "KPB", "SNP", "Probit", "P3PB") if m in set(results.method)
    ]
    size = (1 + 1.9 * len(methods), 4.4)
    fig, grid = plt.subplots(
        2, len(methods), figsize=size, sharey="row", squeeze=False, layout="constrained"
    )
    for row, name in zip(grid, ("IA", "IIB"), strict=True):
        for ax, method in zip(row, methods, strict=True):
            cell = results[
                (results.name == name) & (results.n == 2000) & (results.method == method)
            ]
            curves = np.array(cell.curve.tolist())
            ax.plot(GRID, curves.T, color="C0", alpha=0.08, linewidth=0.6)
            ax.plot(GRID, curves.mean(axis=0), color="black", label="mean estimate")
            ax.plot(GRID, Design(name).g(GRID), "--", color="C3", label="truth")
            ax.set(title=f"{name}: {method}", xlabel="w", ylim=(-3, 3.5))
        row[0].set_ylabel("g")
    grid[0, 0].legend(fontsize="x-small")
    fig.savefig(path, dpi=90)


if __name__ == "__main__":
    options = arguments(__doc__, METHODS)
    results = run("accuracy", one_draw, list(tasks(options)), options)
    report(results, options)
    figure(results, options.output / "curves.png")
