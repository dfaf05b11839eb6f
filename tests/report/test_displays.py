"""What a user sees first: the summary, and each object's own display."""

import pickle
import re
import warnings

import numpy as np
import pytest

from knpbinary import KNPBinary, WeakIdentificationWarning
from knpbinary._report.tables import Report, Table
from tests.support import PAPER, close, fit, may_be_rejected, notes, survey

HOSTILE = "<b>$x$ & y"


def cells(table):
    return {row[0]: row[1:] for row in table.data[1:]}


def test_the_summary_has_a_row_for_every_variable(reference):
    header, coefficients, effects = reference.summary().tables
    assert header.data[0][:2] == ["Dep. Variable:", "y"]
    assert list(cells(coefficients)) == ["z", "d"]
    expected = reference.ape().summary_frame()
    assert list(cells(effects)) == ["v", "z", "d", "a", "b"]
    close(np.array(list(cells(effects).values()), dtype=float), expected, 6e-4)
    assert "Coefficients, in units of v, whose own is fixed at +1" in notes(reference)


def test_a_model_without_coefficients_still_has_estimates(data):
    res = fit(data, "y ~ v | a")
    assert list(cells(res.summary().tables[-1])) == ["v", "a"]
    assert "special regressor v is fixed at +1" in notes(res)


def test_the_paper_s_settings_are_shown_only_where_they_apply(data, reference):
    paper = KNPBinary.from_formula("y ~ v | a", data, spec="paper").fit(**PAPER)
    for label in "Radius (B)", "Components (m)":
        assert label in notes(paper)
        assert label not in notes(reference)


@pytest.mark.slow
def test_the_effects_outlive_the_data(data):
    res = fit(data)
    res.use_t = True
    before = str(res)
    fresh = fit(data)
    fresh.remove_data()
    loaded = pickle.loads(pickle.dumps(fresh))
    loaded.use_t = True
    assert str(loaded) == before


@may_be_rejected
def test_a_summary_says_why_it_has_no_effects(data):
    res = fit(data, "y ~ v + I(z.rank()) | a")
    assert len(res.summary().tables) == 2
    assert "No average effects" in notes(res)


@pytest.mark.slow
@may_be_rejected
def test_every_object_has_text_and_html_that_keep_names_as_text(data):
    data = data.assign(push=data.z + np.sin(data.index)).rename(columns={"a": HOSTILE})
    model = KNPBinary.from_formula(f"y ~ v + [z ~ push] | Q({HOSTILE!r})", data)
    res = model.fit()
    naming_it = [model, res, res.ape(), res.compare_probit(), res.get_margeff(at="all")]
    others = [res.tuning, res.error_dist, res.first_stage, res.exogeneity_test()]
    for shown in [*naming_it, *others, res.get_prediction(data[:3].assign(v=[0, np.nan, 1]))]:
        text, markup = repr(shown), shown._repr_html_()
        assert " object at 0x" not in text
        assert not re.search(r"\bnan\b", text + markup)
        assert "<table" in markup and "<b>" not in markup
        assert "tex2jax_ignore" in markup
    for shown in naming_it:
        assert HOSTILE in repr(shown)
        assert "&lt;b&gt;$x$ &amp; y" in shown._repr_html_()


def test_a_t_test_shows_itself_as_the_tables_do(reference):
    effects = reference.ape(["z", "a"])
    tested = effects.t_test(np.eye(2))
    shown = [line.split()[1:] for line in repr(tested).splitlines()[4:6]]
    assert shown == list(cells(effects.summary().tables[0]).values())
    assert str(tested) == repr(tested)
    assert f"<td>{shown[0][0]}</td>" in tested._repr_html_()
    assert "nan" not in repr(effects.t_test([0, 0]))


def test_a_prediction_shows_its_own_first_rows(reference, data):
    rows = data.assign(v=data.v.mask(data.index == 1))
    prediction = reference.get_prediction(rows)
    shown = [line.split()[1:] for line in repr(prediction).splitlines()[4:7]]
    assert shown[1] == []
    close(np.array(shown[::2], dtype=float), prediction.summary_frame().iloc[[0, 2]], 1e-4)


def test_latex_has_true_minus_signs_throughout():
    table = Table([["I(a - b)", "-1.5", "[-.5, 2e-05]"]], ["", "x", "y"], "fixed at -1")
    latex = Report("at -3", [table], ["from -2 to -inf, two-way"]).as_latex()
    assert latex.replace("$-$", "").count("-") == 1
    assert "two-way" in latex


@pytest.mark.parametrize("use", ["plot_g", "g_hat", "value_of"])
@may_be_rejected
def test_a_weak_v_that_nobody_named_warns_only_when_its_units_are_used(use):
    data = survey().assign(idle=np.sin(np.arange(600)))
    res = fit(data, "y ~ idle + v | a")
    assert "Note: The special regressor 'idle' is weak" in notes(res)
    res.ape()
    with warnings.catch_warnings(record=True, action="always") as caught:
        getattr(res, use)()
    assert WeakIdentificationWarning in {one.category for one in caught}
    with pytest.warns(WeakIdentificationWarning, match="'idle' is weak"):
        fit(data, "y ~ idle + v | a", special="idle")
