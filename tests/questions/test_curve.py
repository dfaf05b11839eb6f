"""Willingness to pay with the bid in g, against the truth and against margins."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from knpbinary import ExtrapolationWarning
from tests.support import close, fit, may_be_rejected

FALLING = {"bid": "decreasing"}
pytestmark = may_be_rejected


def survey(n, seed=0):
    """Two kinds of people, whose willingness to pay differs in spread."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"keen": rng.integers(2, size=n), "age": rng.normal(size=n)})
    data["worth"] = rng.lognormal(3 + 0.4 * data.keen - 0.2 * data.age, 0.8 - 0.4 * data.keen)
    data["bid"] = rng.uniform(0.5, 70, n)
    return data.assign(y=1 * (data.worth > data.bid))


@pytest.fixture(scope="module")
def res():
    with pytest.warns(Warning):
        as_written = fit(survey(4000), "y ~ bid + keen | age")
    return as_written.relax(constraints=FALLING)


@pytest.mark.slow
def test_intervals_hold_the_true_amounts(res):
    people = survey(400_000, seed=1)
    by_kind = people.worth.groupby(people.keen)
    clipped = people.worth.clip(upper=60).groupby(people.keen).mean()
    truth = np.r_[by_kind.median(), by_kind.quantile(0.25), clipped]
    for one in res, res.bootstrap(199, refit="score", rng=0):
        table = one.wtp(["median", 0.25, "mean"], by="keen", upper=60).summary_frame(0.01)
        assert np.all((table.ci_lower < truth) & (truth < table.ci_upper))
        assert np.all(table.ci_upper - table.ci_lower < 0.45 * truth)
        np.testing.assert_allclose(table.ci_upper - table.ci_lower, 5.15 * table.std_err, 0.25)


@pytest.mark.slow
def test_amounts_are_read_off_margins(res):
    median = res.wtp("median", at={"age": 1}).params.item()
    close(res.margins({"bid": median, "age": 1}).params, 0.5, 5e-3)
    bids = np.linspace(0.51, 60, 200)
    demand = res.margins({"bid": bids}).params.to_numpy()
    area = integrate.simpson(demand, x=bids) + bids[0] * demand[0]
    close(res.wtp(upper=60).params, area, 1e-3)


@pytest.mark.slow
def test_the_plot_is_of_margins_and_falls(res):
    panel = res.plot_demand().axes[0]
    bids, shares = panel.lines[0].get_data()
    lower_edge = panel.collections[0].get_paths()[0].vertices[1 : len(bids) + 1, 1]
    assert np.diff(lower_edge).max() <= 0
    close(shares, res.margins({"bid": np.asarray(bids)}).params, 0.01)
    assert np.diff(shares).max() < 1e-7


@pytest.mark.slow
def test_what_the_bids_do_not_identify_is_withheld(res):
    for upper in None, 100:
        with pytest.raises(ValueError, match="only up to the highest bid"):
            res.wtp(upper=upper)
    with pytest.warns(ExtrapolationWarning, match="beyond the bids"):
        assert res.wtp([0.5, 0.999]).params.isna().tolist() == [False, True]
    high_bids = fit(survey(3000).query("bid > 20"), "y ~ keen | bid", constraints=FALLING)
    with pytest.warns(ExtrapolationWarning, match="is a lower bound"):
        high_bids.wtp(upper=60)
    with pytest.raises(ValueError, match="special regressor"):
        res.value_of("keen")


@pytest.mark.slow
def test_the_bid_is_found_or_named():
    data = survey(1500)
    both = FALLING | {"age": "decreasing"}
    direct = fit(data, "y ~ keen | bid + age", constraints=both)
    with pytest.raises(ValueError, match="Name the price with bid="):
        direct.wtp("median")
    with pytest.raises(ValueError, match="is neither"):
        direct.wtp("median", bid="keen")
    as_written = fit(data, "y ~ bid + keen | age")
    relaxed = as_written.relax("bid", constraints=both)
    close(relaxed.wtp("median").params, direct.wtp("median", bid="bid").params, 1e-4)
    with pytest.raises(ValueError, match="'decreasing'"):
        as_written.relax(constraints={"age": "decreasing"}).wtp("median")
