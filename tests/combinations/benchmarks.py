"""Probit and least squares for a case, by statsmodels alone."""

import numpy as np
import patsy
import statsmodels.api as sm
from scipy.stats import norm
from statsmodels.base.model import GenericLikelihoodModel

from tests.combinations.case import row_weights, terms_of


def average_effects_of_x(case, rows):
    """The average effect of x under Probit, and under the linear model."""
    weights = row_weights(case, rows).to_numpy(dtype=float)
    offset = rows.known.to_numpy() * case["offset"]
    design = _design(case, rows, weights)
    y = (rows.y / rows.trials).to_numpy()

    family = sm.families.Binomial(sm.families.links.Probit())
    params = sm.GLM(y, design, family, offset, var_weights=weights).fit(tol=1e-12).params
    if case["model"] == "two answers":
        params[:] = _fit_to_both_answers(rows, design, offset, weights, params)
    density = norm.pdf(design @ params + offset)
    probit = params["x"] * np.average(density, weights=weights)
    return probit, sm.WLS(y, design, weights).fit().params["x"]


def _design(case, rows, weights):
    """Every term linearly, then any person means, then the residual of any first stage."""
    price = "np.log(price)" if case["model"] == "log price" else "price"
    terms = terms_of(case).replace("|", "+")
    design = patsy.dmatrix(f"{price} + {terms} + z", rows, return_type="dataframe")
    has_instrument = case["instrument"] != "none"
    if not has_instrument:
        design = design.drop(columns="z")
    if case["panel"]:
        counts = rows.copies if case["weights"] == "frequency" else rows.copies * 0 + 1
        totals = design.mul(counts, axis=0).groupby(rows.village).transform("sum")
        means = totals.div(totals.Intercept, axis=0).drop(columns="Intercept")
        if case["terms"] == "absorbed":
            means = means.drop(columns=means.filter(like="judge").columns)
        design = design.join(means.add_prefix("mean of "))
    if has_instrument:
        exogenous = design.drop(columns="x")
        if case["offset"]:
            exogenous = exogenous.assign(offset=rows.known)
        residual = sm.WLS(design.x, exogenous, weights).fit().resid
        design = design.drop(columns="z").assign(residual=residual)
    return design


def _fit_to_both_answers(rows, design, offset, weights, start):
    """The likelihood of the interval in which two answers place a normal error."""
    first_yes = rows.y.to_numpy() == 1
    second = rows.y2.to_numpy()
    step = (rows.price2 - rows.price).to_numpy()
    price = design.columns.get_loc("price")

    def loglike(params):
        at_first = design.to_numpy() @ params + offset
        p_first = norm.cdf(at_first)
        p_second = norm.cdf(at_first + params[price] * step)
        same_again = np.where(first_yes, p_second, 1 - p_second)
        chance = np.where(second == first_yes, same_again, np.abs(p_first - p_second))
        chance = np.where(np.isnan(second), np.where(first_yes, p_first, 1 - p_first), chance)
        return weights @ np.log(chance)

    model = GenericLikelihoodModel(rows.y, design, loglike=loglike)
    return model.fit(start.to_numpy(), method="newton", disp=False, skip_hessian=True).params
