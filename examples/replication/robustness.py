"""The default fit away from the paper's designs, and its sensitivity to starting values."""

import numpy as np
import statsmodels.api as sm
from runner import arguments, mean_se, run, seeds, show
from scipy import stats

from knpbinary import KNPBinary
from knpbinary._fit.marginal_likelihood import log_marginal_likelihood
from knpbinary._likelihood.hermite import HermiteDistribution
from knpbinary._likelihood.solver import solve
from knpbinary.simulate import Design


def smooth(w):
    return np.sin(1.5 * w[:, 0]) + 0.4 * w[:, 1] ** 2 - 0.4


def normal(d):
    return lambda rng, n: rng.standard_normal((n, d))


def counts_and_skew(rng, n):
    return np.column_stack([rng.poisson(2, n), rng.lognormal(0, 1, n), rng.integers(2, size=n)])


def sparse(w):
    return smooth(w) + 0.5 * w[:, 2] * w[:, 3] - 0.5 * w[:, 4]


# Each entry draws w, and gives g, the error's distribution and the loading of v on the first w.
DESIGNS = {
    "skewed error": (normal(2), smooth, stats.gamma(2, -2), 0.0),
    "heavy-tailed error": (normal(2), smooth, stats.t(2), 0.0),
    "v correlated with w": (normal(2), smooth, stats.logistic(0, 0.6), 0.8),
    "discrete and skewed w": (
        counts_and_skew,
        lambda w: np.sqrt(w[:, 0]) - 1.5 + np.log(w[:, 1]) * (0.3 + 0.4 * w[:, 2]),
        stats.norm(),
        0.0,
    ),
    "kinks in g": (
        normal(2),
        lambda w: np.abs(w[:, 0]) - 1.5 * np.maximum(w[:, 1] - 0.5, 0),
        stats.norm(),
        0.0,
    ),
    "three-way interaction": (
        normal(3),
        lambda w: 1.5 * np.tanh(w).prod(axis=1),
        stats.norm(),
        0.0,
    ),
    "5 of 20 variables matter": (normal(20), sparse, stats.logistic(0, 0.6), 0.0),
    "5 of 50 variables matter": (normal(50), sparse, stats.logistic(0, 0.6), 0.0),
}
SIZES = {500: 30, 2000: 30, 8000: 10, 32_000: 4}


def one_draw(name, n, seed):
    draw_w, g, error, loading = DESIGNS[name]
    rng, total = np.random.default_rng([seed, n]), n + 10_000
    w = draw_w(rng, total)
    v = loading * w[:, 0] + np.sqrt(1 - loading**2) * rng.standard_normal(total)
    p = error.cdf(v + g(w))
    y, x = (rng.random(total) < p)[:n], np.column_stack([np.ones(total), v, w])
    fitted = {
        "default": KNPBinary(y, v[:n], w[:n]).fit().predict(v[n:], w[n:]),
        "Probit": sm.Probit(y.astype(float), x[:n]).fit(disp=False).predict(x[n:]),
    }
    return {method: np.sqrt(np.mean((values - p[n:]) ** 2)) for method, values in fitted.items()}


def restarts(name, seed):
    """The most that twenty random starts add to a Hermite fit's log marginal likelihood.

    The gain in penalised likelihood is recorded too. It is no fair criterion between distributions,
    since one that shrinks the scale of the index also shrinks the penalty.
    """
    design, rng = Design(name), np.random.default_rng([seed, 1])
    model = KNPBinary.from_formula(design.formula, design.sample(2000, [seed, 2000]))
    res = model.fit(law="hermite")
    fit = res._fitted.main.reported
    problem = fit.sieve.problem(res.model._dataset.sample(), fit.criterion)
    optima = []
    for _ in range(20):
        shape = rng.standard_normal(fit.distribution.size + 1)
        coef = fit.coef * rng.uniform(0.5, 1.5) + 0.1 * rng.standard_normal(
            len(fit.coef)
        ) / np.sqrt(1 + fit.criterion.precision / 100)
        coef[0] = rng.standard_normal()
        optima.append(
            solve(problem, coef, HermiteDistribution(shape / np.linalg.norm(shape)), tolerance=1e-3)
        )
    evidence = max(log_marginal_likelihood(problem, optimum, 1.0) for optimum in optima)
    return {
        "marginal likelihood": evidence - log_marginal_likelihood(problem, fit, 1.0),
        "penalised likelihood": problem.objective(fit.coef, fit.distribution).value
        - min(o.value for o in optima),
    }


if __name__ == "__main__":
    options = arguments(__doc__, ["designs", "starts"])
    if "designs" in options.only:
        tasks = [
            dict(name=k, n=n, seed=s)
            for k in DESIGNS
            for n in SIZES
            for s in seeds(options, SIZES[n])
        ]
        rows = [
            {"design": name}
            | {f"n = {n:,}": mean_se(part.default) for n, part in cell.groupby("n")}
            | {"Probit, largest n": mean_se(cell.Probit[cell.n == max(SIZES)])}
            for name, cell in run("robustness", one_draw, tasks, options).groupby(
                "name", sort=False
            )
        ]
        show(options, "robustness", "RMSE(p) of the default fit", rows)
    if "starts" in options.only:
        tasks = [
            dict(name=name, seed=seed) for name in ("IIB", "IVB") for seed in seeds(options, 200)
        ]
        rows = [
            {"design": name, "criterion": criterion, "draws": len(gain)}
            | {"gains above 1": sum(gain > 1), "largest": f"{gain.max():.2f}"}
            for name, cell in run("starts", restarts, tasks, options).groupby("name")
            for criterion, gain in cell.iloc[:, 2:].items()
        ]
        show(options, "robustness_starts", "Twenty further random starts", rows)
