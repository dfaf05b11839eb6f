"""What the package assumes of the libraries that it works with."""

import csv
import io
import pickle
import threading

import joblib
import matplotlib
import numpy as np
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from knpbinary import KNPBinary
from knpbinary._base.parallel import LARGE, Pool, one_blas_thread
from tests.support import close, notes, probit


@pytest.mark.parametrize("clustered", [False, True])
def test_t_and_f_tests_have_statsmodels_degrees_of_freedom(data, clustered):
    keywords = dict(cov_type="cluster", cov_kwds={"groups": data.firm}) if clustered else {}
    theirs = (
        smf.probit("y ~ v + z + d", data).fit(disp=0, **keywords).f_test("z = 0, d = 0").df_denom
    )
    model = KNPBinary.from_formula("y ~ v + z + d", data)
    res = model.fit(order=0, **keywords)
    assert res.f_test("z = 0, d = 0").df_denom == res.ape().f_test("z = 0").df_denom == theirs
    effects = res.ape()
    res.use_t = effects.use_t = True
    for table in (
        res,
        effects,
        res.ape(),
        pickle.loads(pickle.dumps(res)),
        model.fit(order=0, use_t=True, **keywords),
    ):
        close(table.pvalues[:2], 2 * stats.t.sf(np.abs(table.tvalues[:2]), theirs), 1e-12)
        close(table.conf_int()[1], table.params + stats.t.ppf(0.975, theirs) * table.bse)
        assert table.t_test("d = 0").distribution == "t"
        assert table.wald_test("d = 0").distribution == "F"
        assert "P>|t|" in notes(table)
    assert res.t_test("d = 0", use_t=False).distribution == "norm"


@pytest.mark.skipif(not hasattr(statsmodels.formula, "options"), reason="It has one engine.")
def test_restrictions_under_the_formulaic_engine(reference, monkeypatch):
    ages = reference.cape("a", where={"young": "b < 40", "old": "b >= 40"})
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    close(ages.t_test("a | young = a | old").effect, ages.params @ [1, -1])
    close(ages.wald_test("a | young = 0").statistic, ages.tvalues.iloc[0] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["basic", "percentile", "normal"])
@pytest.mark.parametrize("nrep", [19, 199])
def test_a_p_value_is_the_level_at_which_the_interval_touches_zero(data, interval, nrep):
    effects = probit("y ~ v + z + d + region", data).bootstrap(nrep, interval=interval, rng=0).ape()
    for name, p in effects.pvalues[effects.pvalues > 1e-12].items():
        close(effects.conf_int(p).loc[name].abs().min(), 0)
        test = effects.t_test(f"{name} = 0")
        close([test.pvalue, *test.conf_int()[0]], [p, *effects.conf_int().loc[name]])
    assert ("too few for 95% intervals" in notes(effects)) == (nrep == 19 and interval != "normal")
    assert (effects.conf_int(0.001)[1] > effects.conf_int(0.01)[1]).all()


def test_single_tables_escape_their_text_and_csv_holds_no_formula(data):
    names = ["v", "<b>z_1", "=1+1", "-2+d", "@a"]
    res = KNPBinary(data.y, data[["v", "z", "b", "d", "a"]].set_axis(names, axis=1)).fit(order=0)
    table = res.summary().tables[1]
    assert "&lt;b&gt;z_1" in table.as_html() and "<b>" not in table._repr_html_()
    assert r"\textless{}b\textgreater{}z\_1" in table.as_latex_tabular()
    for text in (table.as_csv(), res.summary().as_csv()):
        # A name's first row is its coefficient's. Its effect's comes later.
        rows = {row[0]: row[1:] for row in reversed(list(csv.reader(io.StringIO(text)))) if row}
        assert {"'=1+1", "'-2+d", "'@a"} <= set(rows)
        assert float(rows["'-2+d"][0]) == pytest.approx(res.params["-2+d"], abs=1e-4)


def test_a_query_reads_the_callers_variables(reference):
    region = name = "south"  # noqa: F841
    expected = reference.cape("a", where="region != 'south'").params
    for query in ("region != @region", "region != @name"):
        close(reference.cape("a", where=query).params, expected)
    with pytest.raises(ValueError, match="dataset"):
        reference.cape("a", where="region != @dataset")


def test_the_configured_number_of_workers_holds_in_large_samples():
    together = threading.Barrier(2, timeout=20)
    with joblib.parallel_config(n_jobs=2):
        arrivals = Pool(together, LARGE, None).map(lambda barrier, _: barrier.wait(), range(2))
        assert sorted(arrivals) == [0, 1]


def test_overlapping_fits_in_threads_leave_blas_as_it_was():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    entered, left = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            left.wait(20)

    with threadpool_limits(2):
        before, thread = counts(), threading.Thread(target=second)
        with one_blas_thread():
            thread.start()
            entered.wait(20)
        left.set()
        thread.join()
        assert counts() == before


def test_labels_are_escaped_under_usetex(data):
    res = probit("y ~ v | my_a", data.assign(my_a=data.a))
    with matplotlib.rc_context({"text.usetex": True}):
        ax = res.plot_g("my_a").axes[0]
    assert ax.get_xlabel() == r"my\_a"
    assert r"95\% pointwise" in [text.get_text() for text in ax.get_legend().get_texts()]
