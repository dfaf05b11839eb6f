import matplotlib.pyplot as plt
import numpy as np
import pytest

from knpbinary import KNPBinary
from tests.support import close, fit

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
    close(p, fitted.predict({**data[["v", "z", "d", "a"]].mean(), "b": x}))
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
