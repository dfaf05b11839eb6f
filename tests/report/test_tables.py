import csv
import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

from knpbinary import KNPBinary
from tests.support import FORMULA, close, fit


def test_the_summary_fits_one_screen_and_states_the_units(fitted):
    text = str(fitted.summary())
    assert len(text.splitlines()) <= 30
    assert max(map(len, text.splitlines())) <= 80
    assert f"{fitted.params['z']:.4f}" in text
    assert ("Order (J):" in text) == (fitted.tuning.law != "smooth")
    assert "fixed at +1, so coefficients, g and the error are in units of v" in " ".join(
        text.split()
    )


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
