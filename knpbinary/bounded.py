"""The model for double-bounded surveys of willingness to pay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from knpbinary import _settings
from knpbinary._base.arguments import (
    ColumnLike,
    Constraints,
    Control,
    Missing,
    Names,
    Table,
    choice,
)
from knpbinary._data import intake
from knpbinary.model import KNPBinary

__all__ = ["KNPDoubleBounded"]


class KNPDoubleBounded(KNPBinary):
    """Two answers about one willingness to pay, ``z @ beta + g(w) - error``, with g and F unknown.

    A yes to the first bid is followed by a higher bid, and a no by a lower. The bid is the special
    regressor, and is not among the terms: a formula reads ``yes1 + yes2 ~ z | w``. Predictions,
    effects and residuals are those of a yes to the first bid.

    Parameters
    ----------
    endog : array_like, (n, 2)
        The answers. A row whose second is missing has a single bound.
    exog_linear, exog_np : array_like, optional
        z and w. To predict from arrays, put the bid before the columns of z.
    bids : pair of str or of array_like, or array_like, (n, 2)
        The two bids that each row was asked. With a formula, they may be names of columns.
    log : bool
        Whether the model is that of the log of willingness to pay.
    kernel, bandwidth, standardize, w_star, weights, freq_weights, offset, missing
        As for :class:`KNPBinary`.
    panel, constraints, endogenous, instruments, control
        As for :class:`KNPBinary`.

    Notes
    -----
    There must be at least two different first bids. A second bid that does not follow from the
    first answer is an error that names the rows. A row without a second bid has a single bound too.
    In a formula, the second answer may be an expression, such as ``higher.fillna(lower)``.

    Examples
    --------
    >>> import numpy as np
    >>> from knpbinary import KNPDoubleBounded
    >>> rng = np.random.default_rng(0)
    >>> worth, first = rng.lognormal(3, 0.8, 2000), rng.choice([10, 20, 40], 2000)
    >>> second = np.where(worth > first, 2 * first, first / 2)
    >>> data = {"yes1": worth > first, "yes2": worth > second, "bid1": first, "bid2": second}
    >>> model = KNPDoubleBounded.from_formula(
    ...     "yes1 + yes2 ~ 1", data, bids=("bid1", "bid2"), log=True
    ... )
    >>> round(model.fit().wtp("median").params.item(), -1)
    20.0
    """

    _family = "double-bounded"

    def __init__(
        self,
        endog: Table | ArrayLike,
        exog_linear: Table | ArrayLike | None = None,
        exog_np: Table | ArrayLike | None = None,
        *,
        bids: Sequence[ColumnLike] | Table | ArrayLike,
        log: bool = False,
        kernel: Literal["gaussian", "matern32", "matern52"] = "gaussian",
        bandwidth: ArrayLike | Mapping[str, float] | None = None,
        standardize: bool = True,
        w_star: Table | ArrayLike | None = None,
        weights: ColumnLike | None = None,
        freq_weights: ColumnLike | None = None,
        offset: ColumnLike | None = None,
        panel: ColumnLike | None = None,
        constraints: Constraints | None = None,
        endogenous: Names | None = None,
        instruments: Table | ArrayLike | None = None,
        control: Control = "flexible",
        missing: Missing = "none",
    ) -> None:
        dataset = intake.double_bounded(
            intake.Inputs(endog, exog_linear, exog_np),
            bids,
            choice("log", log, (True, False)),
            choice("missing", missing, ("none", "raise", "drop")),
            {"weights": weights, "freq_weights": freq_weights, "offset": offset},
            _settings.endogeneity(control, endogenous, instruments),
            panel,
            constraints,
        )
        options = _settings.model_options(
            dataset, "adaptive", kernel, bandwidth, standardize, w_star
        )
        self._begin(dataset, options, (endog, exog_linear, exog_np))
