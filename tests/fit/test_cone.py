"""Projections onto a cone, against Moreau's decomposition."""

import numpy as np
import pytest

from knpbinary._fit import cone
from tests.support import close


@pytest.mark.parametrize("is_solver_wrong", [False, True])
def test_the_push_is_the_part_of_a_point_outside_the_cone(is_solver_wrong, monkeypatch):
    if is_solver_wrong:
        monkeypatch.setattr(cone.optimize, "nnls", lambda a, b, maxiter: (np.ones(a.shape[1]), 0))
    rng = np.random.default_rng(0)
    inside = rng.normal(size=30)
    normals = rng.normal(size=(50, 30))
    normals *= np.sign(normals @ inside)[:, None]
    normals[:8] -= np.outer(normals[:8] @ inside, inside) / (inside @ inside)
    outside = rng.uniform(0.1, 1, 8) @ normals[:8]
    push, binds = cone._push_into_cone(normals, inside - outside)
    close(push, outside, 1e-10)
    assert np.flatnonzero(binds).tolist() == list(range(8))
