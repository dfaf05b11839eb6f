"""The methods of the results that evaluate the fit at given points."""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike

from knpbinary._base.arrays import Array
from knpbinary._base.types import At, Table, Which
from knpbinary._inference import prediction
from knpbinary._interface import settings
from knpbinary._report.part import ResultsPart
from knpbinary._report.views import KNPPrediction


class Predictions(ResultsPart):
    """Probabilities, the index and g."""

    def predict(
        self,
        exog: Table | ArrayLike | None = None,
        exog_np: Table | ArrayLike | None = None,
        which: Which = "mean",
        offset: ArrayLike | None = None,
    ) -> pd.Series | Array:
        """Predict at new rows, or in the estimation sample.

        With instruments, it gives the average structural function, and needs none of them: the
        probability is averaged over the first stage's residuals. The index has them at zero.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            All variables, matched by name; for a model from arrays, the linear part.
        exog_np : array_like, optional
            For a model from arrays, the nonparametric part.
        which : {"mean", "linear"}
            The probability, or the index, in units of v or on Probit's scale.
        offset : float or array_like, optional
            For a model with an offset. One that was named as a column is read from ``exog``.

        Returns
        -------
        Series or ndarray
            One value for each row, with NaN where a variable is missing.

        Examples
        --------
        >>> res.predict({"inc": [20, 50], "marr": 1, "age": 40}).round(1).tolist()
        [0.2, 0.5]
        """
        if self._fitted.shocks is None:
            return self.model.predict(self.sieve_params, exog, exog_np, which, offset)
        which = settings.choice("which", which, ("mean", "linear"))
        at = prediction.points(self._dataset, exog, exog_np, self.model._labelled, offset)
        return at.label(prediction.predict_with_shocks(self._fitted, at.x, which, at.over))

    def get_prediction(
        self,
        exog: Table | ArrayLike | None = None,
        exog_np: Table | ArrayLike | None = None,
        which: Which = "mean",
        offset: ArrayLike | None = None,
    ) -> KNPPrediction:
        """As :meth:`predict`, with intervals through ``summary_frame()``."""
        points = prediction.points(self._dataset, exog, exog_np, True, offset)
        return KNPPrediction(
            self._fitted, points, settings.choice("which", which, ("mean", "linear"))
        )

    def g_hat(self, w: Table | ArrayLike | None = None) -> pd.Series | Array:
        """The estimate of g, in the units of the index, at points in the data's units.

        ``w`` is a frame or dict matched by name, or an array with a column for each variable of
        the nonparametric part. The default is the estimation sample.
        """
        points = prediction.g_points(self._dataset, w)
        return points.label(prediction.predict(self._fitted.estimate.fit, points.x, "g"))

    def g_gradient(self, w: Table | ArrayLike | None = None) -> pd.DataFrame | Array:
        """The gradient of :meth:`g_hat`, (n, d); for a category, the change from its base."""
        points = prediction.g_points(self._dataset, w)
        labels, values = prediction.g_gradient(self._dataset, self._fitted.estimate.fit, points)
        values = points.rows.spread(values)
        return pd.DataFrame(values, points.rows.index, labels) if points.rows.labelled else values

    def g_profile(self, variable: str, at: At | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate of g along one variable, with pointwise and simultaneous bands.

        Parameters
        ----------
        variable : str
        at : array_like or dict, optional
            A grid for the variable, or a dict of values for any variables of g. By default the grid
            spans the central 98% of the data, and the others are at their mean or commonest level.
        alpha : float

        Returns
        -------
        DataFrame
            The variable, ``g``, ``std_err``, ``ci_lower``, ``ci_upper``, ``band_lower`` and
            ``band_upper``.

        Examples
        --------
        >>> res.g_profile("age", at=[30, 40, 50]).shape
        (3, 7)
        """
        return prediction.g_profile(self._dataset, self._fitted, variable, at, alpha)
