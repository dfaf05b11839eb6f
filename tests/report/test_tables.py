import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

from knpbinary import KNPBinary
from tests.support import FORMULA, close, fit, notes, probit, survey


def test_the_summary_fits_one_screen_and_states_the_units(fitted):
    text = str(fitted.summary())
    assert len(text.splitlines()) <= 30 + len(fitted.ape().params)
    assert max(map(len, text.splitlines())) <= 80
    assert f"{fitted.params['z']:.4f}" in text
    assert ("Radius (B):" in text) == (fitted.model.spec == "paper")
    assert "Coefficients, in units of v, whose own is fixed at +1" in text


def test_names_stay_text(data):
    name = "<b>R&D_%$x$"
    res = KNPBinary(data.y, data[["v", "z"]].set_axis(["v", name], axis=1), data.a).fit()
    for summary in (res.summary(), res.ape().summary(), res.compare_probit().summary()):
        assert "&lt;b&gt;R&amp;D_%$x$" in summary.as_html()
        assert name not in summary._repr_html_()
        assert r"\textless{}b\textgreater{}R\&D\_\%\$x\$" in summary.as_latex()
        assert any(row[:1] == [name] for row in csv.reader(io.StringIO(summary.as_csv())))
    label = res.ape().plot().axes[0].get_yticklabels()[1]
    assert label.get_text() == r"<b>R&D_%\$x\$"


def test_table_makers_take_results_and_effects(fitted, data):
    from stargazer.stargazer import Stargazer

    models = [smf.probit("y ~ v + z + d + a + b", data).fit(disp=0), fitted, fitted.ape()]
    table = summary_col(models, stars=True)
    assert len(table.tables[0]) < 30
    html = Stargazer(models).render_html()
    for res in models:
        assert f"{res.params['z']:.4f}" in table.as_text()
        assert f"({res.bse['z']:.3f})" in html


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_maketables(fitted):
    maketables = pytest.importorskip("maketables")
    text = maketables.ETable([fitted, fitted.ape()]).df.to_string()
    assert f"{fitted.params['z']:.3f}" in text
    assert f"{fitted.ape().params['a']:.3f}" in text


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_the_comparison_holds_statsmodels_own_fits(data, clustered):
    res = KNPBinary.from_formula(FORMULA, data).fit(cluster="firm" if clustered else None)
    robust = dict(cov_type="cluster", cov_kwds={"groups": data.firm}) if clustered else {}
    linear = FORMULA.replace("|", "+")
    probit = smf.probit(linear, data).fit(disp=0, **robust)
    lpm = smf.ols(linear, data).fit(**robust or dict(cov_type="HC0"))
    both = res.compare_probit(holdout=True)
    frame = both.summary_frame()
    close(frame["KNP"], res.ape().summary_frame())
    close(frame["Probit", "effect"], probit.get_margeff(dummy=True).margeff)
    close(frame["LPM"][["effect", "std_err"]].T, [lpm.params[1:], lpm.bse[1:]])
    close(both.coefficients.Probit, probit.params[1:4] / probit.params.v)
    close(both.fit.loc["AIC", ["KNP", "Probit"]], [res.aic, probit.aic])
    loss = both.fit.loc["held-out log loss"]
    assert -res.llf / res.nobs < loss.KNP < loss.Probit
    assert both.tests.pvalue["g is linear"] < 0.001
    regions = res.compare_probit("a", where=["a < 3", "a >= 3"], per="sd").summary_frame()
    close(regions["LPM", "effect"], np.full(3, lpm.params.a * data.a.std()))
    close(regions["KNP"][1:], res.cape("a", where=["a < 3", "a >= 3"], per="sd").summary_frame())


def test_the_comparison_uses_the_weights(data):
    both = fit(data, "y ~ v + z", weights="a").compare_probit()
    lpm = smf.wls("y ~ v + z", data, weights=data.a).fit(cov_type="HC0")
    close([both.effects["LPM"].params, both.effects["LPM"].bse], [lpm.params[1:], lpm.bse[1:]])
    assert list(both.tests.index) == ["error is normal"]


@pytest.mark.slow
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_a_benchmark_of_the_users_own(reference, data, link):
    def wave(x):
        return np.sin(2 * x)

    formula = "y ~ d + v + z + wave(a) + b + I(b**2)"
    theirs = getattr(smf, link)(formula, data).fit(disp=0, tol=1e-12)
    both = reference.compare_probit(benchmark=formula[4:], link=link, holdout=True)
    name = link.title()
    close(both.fit.loc["AIC", name], theirs.aic)
    close(both.coefficients[name], theirs.params[["v", "z", "d"]] / theirs.params.v)
    up, down = (theirs.predict(data.assign(b=data.b + h)).mean() for h in (1e-4, -1e-4))
    close(both.effects[name].params.b, (up - down) / 2e-4)
    margeff = theirs.get_margeff().summary_frame().loc["z"]
    close(both.effects[name].params.z, margeff["dy/dx"])
    np.testing.assert_allclose(both.effects[name].bse.z, margeff["Std. Err."], rtol=0.02)
    assert -theirs.llf / 600 < both.fit.loc["held-out log loss", name] < -theirs.llf / 600 + 0.03
    assert both.tests.pvalue[f"{name} is adequate"] > 0.01
    assert reference.compare_probit(link=link).tests.pvalue[f"{name} is adequate"] < 0.001


def test_what_a_benchmark_lacks_or_adds_is_said(data):
    res = probit("y ~ v + z + b", data.assign(b2=data.b**2, gap=data.a.where(data.d > 0)))
    both = res.compare_probit(benchmark="y ~ v + b + b2")
    assert both.summary_frame()["Probit", "effect"].isna().tolist() == [False, True, False]
    assert "hold 'b2' fixed" in notes(both)
    assert "that of 'z'" in notes(both)
    assert len(both.plot().axes[0].get_yticklabels()) == 3
    for formula, message in {"d ~ v": "outcome", "v + gap": "missing", "v | z": "no '|'"}.items():
        with pytest.raises(ValueError, match=message):
            res.compare_probit(benchmark=formula)


def test_a_journal_table_has_n_and_no_stars_on_the_error_law(fitted):
    table = summary_col([fitted, *fitted.compare_probit().effects.values()], stars=True).tables[0]
    assert table.loc["N"].tolist() == ["600"] * 4
    assert table.loc["z"].str.endswith("***").all()
    assert "*" not in table[table.index.str.startswith("error_")].to_string()


@pytest.mark.slow
@pytest.mark.parametrize("separate", [False, True])
def test_long_sets_of_dummies_are_folded(data, separate):
    data["state"] = data.firm % 15
    dummies = pd.get_dummies(data.state, prefix="s", drop_first=True)
    terms = " + ".join(dummies) if separate else "C(state)"
    res = probit(f"y ~ v + d + region + {terms}", data.join(dummies))
    last = "s_14 " if separate else "state[T.14]"
    for table in (res, res.ape(), res.compare_probit()):
        short, whole = (table.summary(fold=fold).as_csv() for fold in (True, False))
        assert f"Dummies not shown: 14 for {'s_1 to s_14' if separate else 'state'}." in short
        assert f"\n{last.strip()}," in whole
        assert f"\n{last.strip()}," not in short
        assert "region[T.south]" in short
    assert last in str(res.ape(["v", "s_14" if separate else "state"]))
    assert len(res.ape().params) == 18


def test_rows_have_uniform_decimals_and_latex_true_minus_signs(data):
    res = probit(
        "y ~ v + d + b + a + z", data.assign(b=data.b * 100, a=data.a / 1e7, z=data.z * 1e9)
    )
    for _, *cells in res.ape().summary().tables[0].data[1:]:
        value, error, _, _, *ends = cells
        assert len({len(c.split("e")[0].partition(".")[2]) for c in (value, error, *ends)}) == 1
        assert len(error.split("e")[0].replace(".", "").lstrip("0")) >= 2
    latex = res.ape().summary().as_latex()
    assert f"$-${-res.ape().params.d:.4f}" in latex
    assert not re.search(r"-\d", latex)


def test_no_latex_row_starts_with_a_bare_star():
    data = survey().rename(columns={"z": "*z"})
    res = KNPBinary.from_formula('y ~ v + Q("*z")', data).fit(order=0)
    assert "\\\\\n{*}z &" in res.ape().summary().as_latex()
