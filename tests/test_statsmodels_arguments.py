"""Arguments that Probit takes, against its own answers."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from knpbinary import KNPBinary
from tests.support import close, fit, notes, survey

FORMULA = "y ~ v + z + d"


@pytest.mark.parametrize("rows", [slice(None), slice(40)])
def test_the_average_prediction_is_probits(rows):
    data = survey()
    exog = data[rows] if rows.stop else None
    res = KNPBinary.from_formula(FORMULA, data, special=False).fit(order=0)
    probit = smf.probit(FORMULA, data).fit(disp=False)
    ours, theirs = (own.get_prediction(exog, average=True) for own in (res, probit))
    close(ours.summary_frame().iloc[:, :2], theirs.summary_frame().iloc[:, :2], 1e-5)
    close(ours.conf_int(), theirs.conf_int(), 0.002)
    assert "average" in str(ours)

    index = res.get_prediction(exog, which="linear", average=True)
    close(index.conf_int(), probit.t_test(probit.model.exog[rows].mean(axis=0)).conf_int(), 1e-5)


def test_the_average_prediction_has_the_samples_weights_and_needs_every_row():
    data = survey()
    res = fit(data, weights="a")
    close(res.get_prediction(average=True).predicted, np.average(res.predict(), weights=data.a))
    drawn = res.bootstrap(100, rng=0).get_prediction(average=True)
    assert drawn.se == pytest.approx(res.get_prediction(average=True).se, rel=0.25)
    with pytest.raises(ValueError, match="2 rows have no prediction"):
        res.get_prediction(data.assign(z=data.z.mask(data.index < 2)), average=True)


@pytest.mark.parametrize("df_correction", [True, False])
def test_df_correction_sets_the_degrees_of_freedom_as_in_probit(df_correction):
    data = survey()
    keywords = {"groups": data.firm, "df_correction": df_correction}
    settings = {"cov_type": "cluster", "cov_kwds": keywords, "use_t": True}
    ours = KNPBinary.from_formula(FORMULA, data, special=False).fit(order=0, **settings)
    theirs = smf.probit(FORMULA, data).fit(disp=False, **settings)
    close(ours.conf_int(), theirs.conf_int(), 1e-6)
    assert (ours.relax("z").df_resid_inference == 49) == df_correction


def test_the_note_on_few_clusters_asks_for_use_t_only_without_it():
    res = KNPBinary.from_formula(FORMULA, survey()).fit(cluster=np.arange(600) % 8, use_t=True)
    assert "only 8 clusters, even Student's" in notes(res.ape())
    res.use_t = False
    assert "only 8 clusters, the intervals are likely too short unless use_t" in notes(res.ape())
