"""Average derivatives where rows share a value of w, beside Probit's."""

import statsmodels.formula.api as smf
from heaped_designs import DESIGNS
from runner import arguments, run, seeds, show
from truth import covers, rmse

from knpbinary import KNPBinary

DRAWS = 500


def one_sample(name, seed):
    data, formula, probability, truth = DESIGNS[name].sample(seed)
    res = KNPBinary.from_formula(formula, data).fit()
    effect = res.ape("w")
    probit = smf.probit(formula.replace("|", "+"), data).fit(disp=False)
    probit_effect = probit.get_margeff().summary_frame().loc["w"]
    return {
        "error": effect.params.item() - truth,
        "covered": covers(effect.conf_int(), truth),
        "probability": rmse(res.predict() - probability),
        "Probit error": probit_effect.iloc[0] - truth,
        "Probit covered": covers(probit_effect.iloc[-2:], truth),
        "Probit probability": rmse(probit.predict() - probability),
    }


if __name__ == "__main__":
    options = arguments(__doc__, DESIGNS)
    tasks = [dict(name=name, seed=seed) for seed in seeds(options, DRAWS) for name in options.only]
    results = run("heaped", one_sample, tasks, options)
    rows = [
        {
            "design": name,
            "coverage": f"{cell['covered'].mean():.3f}",
            "Probit's coverage": f"{cell['Probit covered'].mean():.3f}",
            "bias": f"{cell['error'].mean():.4f}",
            "RMSE": f"{rmse(cell['error']):.4f}",
            "RMSE over Probit's": f"{rmse(cell['error']) / rmse(cell['Probit error']):.2f}",
            "RMSE(p)": f"{cell['probability'].mean():.4f}",
            "Probit's RMSE(p)": f"{cell['Probit probability'].mean():.4f}",
        }
        for name, cell in results.groupby("name", sort=False)
    ]
    show(options, "heaped", "The average derivative in w", rows)
