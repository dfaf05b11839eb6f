import numpy as np
import pytest

from knpbinary import KNPBinary, ScaleWarning
from knpbinary._fit.folds import make_folds
from knpbinary._likelihood.clusters import Clusters
from knpbinary.simulate import Design
from tests import transcription
from tests.support import FORMULA, PAPER, close


@pytest.mark.parametrize("controls", [False, True])
@pytest.mark.parametrize("size", [6, "all"])
@pytest.mark.parametrize(("name", "order"), [("IIA", 0), ("IIB", 3)])
@pytest.mark.parametrize("radius", [1.5, 200.0])
def test_reaches_the_objective_of_the_transcription(name, order, radius, size, controls):
    data = Design(name).sample(500, 3)
    # Few values of w keep the uncut problem small enough for the constraint to be slack.
    w = data[["w1"]].to_numpy() if size == 6 else data[["w1"]].round().to_numpy()
    z = np.random.default_rng(0).normal(1, 1, (500, 2 * controls))
    y, v = data.y.to_numpy(), data.v.to_numpy()
    m = None if size == "all" else size
    plain = transcription.fit(y, v, w, z, order=order, n_components=m, radius=radius, w_star=[0.0])
    model = KNPBinary(y, np.column_stack([v, z]), w, spec="paper", standardize=False, w_star=0.0)
    res = model.fit(order=order, n_components=size, radius=radius)
    fit = res._fitted.main.reported
    assert res.converged
    assert res.objective <= plain.objective + 1e-9
    assert res.objective == pytest.approx(np.mean((y - res.predict()) ** 2))
    assert fit.norm == pytest.approx(radius) if radius < 2 else fit.norm < radius / 2
    if not order:
        close(res.predict(), plain.probability, 1e-4)
        close(res.params, plain.beta, 1e-4)


def test_without_the_cut_off_in_several_dimensions(data):
    data = data[:150]
    w = data[["a", "b"]].to_numpy()
    w = (w - w.mean(axis=0)) / w.std(axis=0)
    plain = transcription.fit(
        data.y.to_numpy(), data.v.to_numpy(), w, order=0, n_components=None, radius=3, w_star=[0, 0]
    )
    model = KNPBinary.from_formula("y ~ v | a + b", data, spec="paper")
    close(model.fit(order=0, n_components="all", radius=3).predict(), plain.probability, 1e-4)


@pytest.mark.slow
def test_cross_validation_is_that_of_fits_on_the_training_rows(data):
    model = KNPBinary.from_formula(FORMULA, data, spec="paper")
    res = model.fit(order=0, n_components=[4, 8], radius=[1, 5], cluster="firm")
    folds = make_folds(
        model._dataset.sample(Clusters.of([data.firm.to_numpy()])), res._fitted.options.seed
    )
    held = [np.isin(np.arange(len(data)), np.flatnonzero(folds.first % 5 == k)) for k in range(5)]
    assert all(not set(data.firm[rows]) & set(data.firm[~rows]) for rows in held)
    table = res.tuning.table
    assert len(table) == 4
    for row in table.itertuples():
        errors = []
        for rows in held:
            part = KNPBinary.from_formula(FORMULA, data[~rows], spec="paper")
            fit = part.fit(order=0, n_components=row.n_components, radius=row.radius)
            errors.append(data.y[rows] - fit.predict(data[rows]))
        assert row.criterion == pytest.approx(np.mean(np.concatenate(errors) ** 2), rel=2e-3)
    best = table.loc[table.criterion.idxmin()]
    assert (res.tuning.n_components, res.tuning.radius) == (best.n_components, best.radius)
    assert "edge of its grid" in str(res.summary())


def test_reports_the_papers_bound_on_the_cut_off(data):
    res = KNPBinary.from_formula("y ~ v | a", data, spec="paper").fit(
        order=0, n_components=9, radius=2
    )
    w = np.r_[0, (data.a - data.a.mean()) / data.a.std(ddof=0)]
    tenth = np.linalg.eigvalsh(np.exp(-(np.subtract.outer(w, w) ** 2) / 2))[-10]
    assert f"{4 * 2 * np.sqrt(tenth / (2 * np.pi)):.3g}" in str(res.summary())


@pytest.mark.parametrize(
    ("factor", "remedy"), [(-1, "Negate"), (100, "Rescale"), (0.01, "Rescale")]
)
def test_warns_when_v_does_not_suit(data, factor, remedy):
    with pytest.warns(ScaleWarning, match=remedy):
        KNPBinary.from_formula(FORMULA, data.assign(v=factor * data.v), spec="paper").fit(**PAPER)
