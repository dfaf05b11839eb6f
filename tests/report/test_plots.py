from itertools import compress

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.proportion import proportion_confint

from knpbinary import KNPBinary
from tests.support import close, fit, probit, survey

PLOTS = {
    name: lambda res, ax, name=name: getattr(res, name)(ax=ax)
    for name in [
        "plot_g_surface",
        "plot_error_density",
        "plot_probability",
        "plot_calibration",
        "plot_tuning",
        "plot_spectrum",
    ]
}
PLOTS["plot_g"] = lambda res, ax: res.plot_g("a", ax=ax)
PLOTS["effects"] = lambda res, ax: res.ape().plot(ax=ax)
PLOTS["comparison"] = lambda res, ax: res.compare_probit().plot(ax=ax)


@pytest.mark.parametrize("name", PLOTS)
def test_plots_use_the_given_axes_and_leave_the_style(fitted, name, monkeypatch):
    figure, ax = plt.subplots()
    monkeypatch.setattr(plt, "show", None)
    style = dict(plt.rcParams)
    assert PLOTS[name](fitted, ax) is figure
    figure.canvas.draw()
    assert ax.has_data()
    assert ax.get_xlabel()
    assert plt.get_fignums() == [figure.number]
    assert dict(plt.rcParams) == style


def test_curves_are_the_estimates_in_the_datas_units(fitted, data):
    panels = fitted.plot_g().axes
    assert [ax.get_xlabel() for ax in panels] == ["a", "b"]
    x, g = panels[1].lines[0].get_data()
    close(g, fitted.g_hat({"a": data.a.mean(), "b": x}))
    x, p = fitted.plot_probability("b").axes[0].lines[0].get_data()
    close(p, fitted.predict({**data[["v", "z", "a"]].mean(), "d": data.d.mode()[0], "b": x}))
    x, density = fitted.plot_error_density().axes[0].lines[0].get_data()
    close(density, fitted.error_dist.pdf(x))


def test_levels_are_named(data):
    ax = fit(data, "y ~ v | a + region").plot_g("region").axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["east", "north", "south"]


def test_the_surface_is_blank_without_data(data):
    data["b"] = data.a + 0.1 * np.random.default_rng(0).normal(size=len(data))
    ax = fit(data).plot_g_surface().axes[0]
    paths = ax.collections[0].get_paths()
    assert any(path.contains_point((3.1, 3.0)) for path in paths if len(path))
    assert not any(path.contains_point((1.5, 4.5)) for path in paths if len(path))


def test_the_density_plot_hatches_what_is_not_identified_and_keeps_the_estimate_in_view(data):
    res = KNPBinary.from_formula("y ~ z", data).fit(order=0)
    ax = res.plot_error_density().axes[0]
    (line,) = ax.lines
    assert line.get_ydata().max() > 0.6 * ax.get_ylim()[1]
    extents = [
        patch.get_extents().transformed(ax.transData.inverted()).intervalx for patch in ax.patches
    ]
    low, high = res.error_dist.identified
    close(extents, [[ax.get_xlim()[0], low], [high, ax.get_xlim()[1]]])


@pytest.mark.slow
def test_probability_curves_by_group_and_on_average(reference, data):
    ax = reference.plot_probability("a", at={"z": 1}, by="d").axes[0]
    b = round(data.b.mean())
    for d, line in enumerate(ax.lines[0:4:2]):
        rows = {"v": data.v.mean(), "b": b, "z": 1, "d": d, "a": line.get_xdata()}
        close(line.get_ydata(), reference.predict(rows))
        assert line.get_label() == f"d = {d}"
    assert ax.get_title() == f"at v={data.v.mean():.4g}, z=1, b={b}"
    ax = reference.plot_probability("a", at=[2, 3, 4], by="region", average=True).axes[0]
    margins = reference.margins(at={"a": [2, 3, 4]}, by="region")
    close(ax.lines[4].get_ydata(), margins.params[2::3])
    band = ax.collections[2].get_paths()[0].vertices[:, 1]
    close(np.unique(band), np.sort(margins.conf_int()[2::3].to_numpy().ravel()))
    theirs, south = smf.probit("y ~ v + z + d + a + b", data).fit(disp=0), data.region == "south"
    close(ax.lines[5].get_ydata()[0], theirs.predict(data[south].assign(a=2)).mean())
    assert ax.get_title() == "averaged over each group"
    for keywords in (dict(by="region"), dict(by="a"), dict(by="firm", average=True)):
        with pytest.raises(ValueError, match="by="):
            reference.plot_probability("a", **keywords)


def test_a_forest_plot_puts_unlike_units_on_one_footing(data):
    res = probit("y ~ v + z + d", data.assign(v=1000 * data.v))
    ax, effects = res.ape().plot().axes[0], res.ape().params
    assert [label.get_text() for label in ax.get_yticklabels()] == ["v (per 1,000)", "z", "d"]
    close(ax.lines[0].get_xdata(), effects * [1000, 1, 1])
    close(res.ape("v").plot().axes[0].lines[0].get_xdata(), effects[:1])
    close(res.change("d", scale="ratio").plot().axes[0].lines[1].get_xdata(), 1)


def test_a_steep_variable_does_not_flatten_the_other_panels(data):
    data["y"] = data.v + 3 * (data.a - 3) + data.b / 100 > np.random.default_rng(0).normal(size=600)
    steep, gentle = (np.ptp(ax.get_ylim()) for ax in probit("y ~ v | a + b", data).plot_g().axes)
    assert gentle < steep / 3


def test_calibration_has_wilsons_intervals_and_sees_clusters(data):
    res = probit("y ~ v + z", data)
    bins = data.y.groupby(pd.qcut(res.predict(), 5), observed=True)
    expected = np.transpose(proportion_confint(bins.sum(), bins.size(), method="wilson"))
    twice = KNPBinary.from_formula("y ~ v + z", data.loc[data.index.repeat(2)].reset_index())
    for fitted in (res, twice.fit(order=0, cluster="index")):
        bars = fitted.plot_calibration(5).axes[0].collections[0].get_segments()
        close(np.array(bars)[:, :, 1], expected)


@pytest.mark.slow
def test_an_effect_is_drawn_as_a_curve_of_conditional_effects(reference):
    ax = reference.plot_effect("d", along="a").axes[0]
    grid, curve = ax.lines[0].get_data()
    expected = reference.ape("d", at={"a": list(grid)})
    close(curve, expected.params)
    pointwise, simultaneous = (band.get_paths()[0].vertices[:, 1] for band in ax.collections)
    bounds = expected.conf_int().to_numpy()
    close([pointwise.min(), pointwise.max()], [bounds.min(), bounds.max()])
    assert simultaneous.min() < pointwise.min() < pointwise.max() < simultaneous.max()

    ax = reference.plot_effect("a", along="a", by="d", at=[2.0, 3.0, 4.0]).axes[0]
    expected = reference.cape("a", by="d", at={"a": [2.0, 3.0, 4.0]}).params.to_numpy()
    for group in (0, 1):
        assert ax.lines[group].get_label() == f"d = {group}"
        close(ax.lines[group].get_ydata(), expected[group::2])


def test_the_effect_of_a_category_has_a_curve_for_each_level(data):
    res = KNPBinary.from_formula("y ~ v + d + region | a", data).fit(assume_linear=True)
    ax = res.plot_effect("region", along="d").axes[0]
    expected = res.ape("region", at={"d": [0, 1]}).params.to_numpy().reshape(2, 2)
    close([line.get_ydata() for line in ax.lines[:2]], expected)
    close(ax.get_xticks(), [0, 1])
    assert "no interaction" in ax.get_title()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("d", "d"), "between its levels"),
        (("d", "firm"), "not among"),
        (("firm", "a"), "not a variable"),
        (("d", "a", "firm"), "at most 10"),
    ],
)
def test_an_effect_that_cannot_be_drawn_is_refused(reference, arguments, message):
    with pytest.raises(ValueError, match=message):
        reference.plot_effect(*arguments)


@pytest.mark.parametrize("by", [None, "d"])
@pytest.mark.parametrize("plot", ["probability", "average", "effect"])
def test_a_list_in_at_gives_a_curve_for_each_value(plot, by):
    res = KNPBinary.from_formula("y ~ v + z + d | a + b", survey()).fit()

    def curves(b):
        at = {"b": b, "z": 0.5}
        if plot == "effect":
            figure = res.plot_effect("v", "a", by, at=at)
        else:
            figure = res.plot_probability("a", at, by=by, average=plot == "average")
        lines = figure.axes[0].lines
        is_ours = (not line.get_label().startswith(("_", "Probit")) for line in lines)
        return figure.axes[0].get_title(), list(compress(lines, is_ours))

    title, both = curves([30, 50])
    assert "z=0.5" in title and "b=" not in title
    assert both[-1].get_label().startswith("b = 50")
    for ours, alone in zip(both, curves(30)[1] + curves(50)[1], strict=True):
        np.testing.assert_allclose(ours.get_xydata(), alone.get_xydata(), rtol=1e-6)
    with pytest.raises(ValueError, match="at= gives 'b' 2 values"):
        res.plot_g("a", at={"b": [30, 50]})
