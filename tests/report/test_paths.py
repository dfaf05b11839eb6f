"""Plots show only values that a variable can take, with ticks that can be read."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.transforms import Bbox

from knpbinary._report import figures
from tests.support import close, fit, may_be_rejected, survey

pytestmark = may_be_rejected


@pytest.fixture(scope="module")
def res():
    data = survey(900)
    names = [f"a rather long name {k}" for k in range(9)]
    data = data.assign(kids=data.b % 5, pay=data.a * 1e5, trade=np.tile(names, 100))
    return fit(data, "y ~ v + d + trade | pay + b + kids")


def test_dummies_and_counts_are_held_at_values_that_they_have(res):
    panel = res.plot_probability("v").axes[0]
    held = dict(part.split("=") for part in " ".join(panel.get_title().split())[3:].split(", "))
    assert held["d"] in ("0", "1")
    assert held["kids"] == "2"
    assert held["b"].isdigit()
    x, y = panel.lines[0].get_data()
    values = {name: text if name == "trade" else float(text) for name, text in held.items()}
    close(y, res.predict(values | {"v": x}), 1e-3)


def test_plots_of_g_say_where_its_other_variables_are_held(res):
    panel = res.plot_g("pay", at={"b": 7}).axes[0]
    assert panel.get_title() == "at b=7, kids=2"
    x, g = panel.lines[0].get_data()
    close(g, res.g_hat({"pay": x, "b": 7, "kids": 2}), 1e-3)
    assert res.plot_g_surface("pay", "b").axes[0].get_title() == "at kids=2"


def test_the_legend_keeps_clear_of_intervals():
    figure, panel = plt.subplots()
    bounds = np.array([[0.8, 1.0], [0.4, 0.9], [0.1, 1.0]])
    figures.curve(panel, pd.Series([0, 1, 2]), [0.9, 0.6, 0.3], {"95%": bounds}, "KNP", True)
    legend = panel.legend()
    figure.canvas.draw()
    box = legend.get_window_extent().transformed(panel.transData.inverted())
    for x, (low, high) in enumerate(bounds):
        assert not box.overlaps(Bbox([[x, low], [x, high]]))


def test_whole_numbers_are_drawn_at_whole_numbers(res):
    few = res.plot_g("kids").axes[0]
    assert [label.get_text() for label in few.get_xticklabels()] == list("01234")
    assert few.lines[0].get_linestyle() == "None"
    many = res.plot_effect("v", along="b").axes[0]
    x = many.lines[0].get_xdata()
    close(x, np.rint(x), 1e-3)
    close(many.get_xticks(), np.rint(many.get_xticks()))


@pytest.mark.parametrize("variable", ["pay", "trade"])
def test_tick_labels_do_not_collide(res, variable):
    figure, panel = plt.subplots(figsize=(2.6, 3))
    res.plot_probability(variable, ax=panel)
    figure.canvas.draw()
    labels = panel.get_xticklabels()
    assert len(labels) >= 2
    boxes = [label.get_window_extent() for label in labels]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
