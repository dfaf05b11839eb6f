from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from knpbinary._fit.shape_prior import normal_start
from knpbinary._likelihood.hermite import HermiteDistribution
from knpbinary._likelihood.losses import LogLoss, SquaredLoss
from knpbinary._likelihood.objective import Criterion, Problem
from tests import transcription
from tests.support import close, jacobian

LOSSES = {"ml": LogLoss(), "ls": SquaredLoss(0.5)}


def make(loss, order, n=200):
    rng = np.random.default_rng(order)
    criterion = Criterion(LOSSES[loss], np.array([0.0, 1.0, 3.0]), 2.0)
    y, shape = rng.integers(2, size=n) * 1.0, rng.normal(size=order + 1)
    problem = Problem(rng.normal(size=(n, 3)), rng.normal(size=n), y, rng.random(n), criterion)
    return problem, 0.5 * rng.normal(size=3), HermiteDistribution(shape / np.linalg.norm(shape))


@pytest.mark.parametrize("loss", ["ml", "ls"])
@pytest.mark.parametrize("order", [0, 1, 4, 8])
def test_value_gradient_and_hessian(loss, order):
    problem, coef, law = make(loss, order)
    p = transcription.distribution(problem.index(coef), law.coefficients)[0]
    rows = (problem.y - p) ** 2 if loss == "ls" else -np.log(np.where(problem.y, p, 1 - p))
    assert problem.loss(coef, law).value == pytest.approx(problem.weights @ rows)

    def value(step):
        return problem.objective(coef + step[:3], law.moved(step[3:])).value

    point, zero = problem.objective(coef, law, "observed"), np.zeros(3 + order)
    close(point.gradient, jacobian(value, zero), 1e-6)
    numerical = jacobian(
        lambda step: jacobian(lambda more: value(step + more), zero, 3e-4), zero, 3e-4
    )
    np.testing.assert_allclose(point.hessian, numerical, atol=1e-5 * np.abs(numerical).max())


def test_threads_do_not_change_the_sums():
    problem, coef, law = make("ml", 3, n=30_000)
    points = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            points.append(problem.loss(coef, law, "observed"))
    assert points[0].value == points[1].value
    np.testing.assert_array_equal(points[0].hessian, points[1].hessian)


@pytest.mark.parametrize("loss", ["ml", "ls"])
def test_derivatives_under_the_smooth_law(loss):
    problem, coef, _ = make(loss, 0)
    problem = replace(problem, offset=3 * problem.offset, shape_center=np.full(6, 0.1))
    law = normal_start(problem.offset, problem.weights).moved(
        np.sin(np.arange(1, 7)) / np.arange(1, 7)
    )

    def at(step, curvature=None):
        return problem.objective(coef + step[:3], law.moved(step[3:]), curvature)

    point, zero = at(np.zeros(9), "observed"), np.zeros(9)
    close(point.gradient, jacobian(lambda step: at(step).value, zero), 1e-6)
    close(point.hessian, jacobian(lambda step: at(step).gradient, zero, 1e-6), 1e-5)
