"""Checking the keywords of the model and of ``fit``, before any work is done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arguments import Number, choice, seed, whole
from knpbinary._base.arrays import Array
from knpbinary._data import grouping, newdata
from knpbinary._data.dataset import Dataset
from knpbinary._data.intake import Endogeneity
from knpbinary._fit.options import ALL, Options
from knpbinary._inference.estimate import CovarianceOptions, SamplingDesign
from knpbinary._likelihood.hermite import MAX_ORDER
from knpbinary._likelihood.solver import MAXITER
from knpbinary._terms.kernels import KERNELS
from knpbinary._terms.spectral import MAX_COMPONENTS

MAX_GRID = 2000


def endogeneity(control: Any, endogenous: Any, instruments: Any) -> Endogeneity:
    """The keywords about instruments."""
    return Endogeneity(choice("control", control, ("flexible", "linear")), endogenous, instruments)


def model_options(
    dataset: Dataset, spec: str, kernel: str, bandwidth: Any, standardize: bool, w_star: Any
) -> Options:
    """The options that the model's constructor sets."""
    if spec == "paper" and not dataset.coding.special:
        raise ValueError(
            'spec="paper" is not identified without a special regressor. Put a continuous variable '
            "first, name one with special=, or use the default spec."
        )
    return Options(
        spec=choice("spec", spec, ("adaptive", "paper")),
        kernel=choice("kernel", kernel, KERNELS),
        bandwidth=None if bandwidth is None else _bandwidth(dataset, bandwidth),
        standardize=bool(choice("standardize", standardize, (True, False))),
        w_star=None if w_star is None else _w_star(dataset, w_star),
    )


def _bandwidth(dataset: Dataset, bandwidth: Any) -> Array:
    names = [column.name for column in dataset.coding.nonparametric]
    by_name = isinstance(bandwidth, Mapping | pd.Series)
    try:
        given = [bandwidth[name] for name in names] if by_name else bandwidth
        values = np.asarray(given, dtype=float)
        if np.all((values > 1e-100) & (values < 1e100)):
            return np.broadcast_to(values, len(names)).copy()
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(
        f"bandwidth must be a positive number, or one for each of {names}: got {bandwidth!r}."
    )


def _w_star(dataset: Dataset, w_star: Any) -> Array:
    coding = dataset.coding
    names = coding.variables(coding.nonparametric)
    if not names:
        return np.zeros(len(coding.nonparametric))
    if isinstance(w_star, Number):
        w_star = dict.fromkeys(names, w_star)
    elif isinstance(w_star, Mapping) and set(w_star) <= set(names):
        w_star = {name: w_star.get(name, dataset.variables[name].typical) for name in names}
    try:
        point = newdata.new_points(coding, w_star)
    except ValueError as error:
        raise ValueError(f"w_star must be one point in {names}. {error}") from None
    if len(point.data) != 1 or len(point.complete) != 1:
        raise ValueError(f"w_star must be one point, with a value for each of {names}.")
    return coding.matrix(point.data, coding.nonparametric)[0]


def fit_options(
    options: Options,
    *,
    loss: Any,
    tuning: Any,
    law: Any,
    order: Any,
    n_components: Any,
    radius: Any,
    assume_linear: Any,
    maxiter: Any,
    rng: Any,
) -> Options:
    """The model's options with those of one call of ``fit``."""
    orders = _grid("order", order)
    sizes = _grid("n_components", n_components)
    radii = _grid("radius", radius)
    total = int(np.prod([len(grid) for grid in (orders, sizes, radii) if grid]))
    if total > MAX_GRID:
        raise ValueError(
            f"The grid has {total:,} combinations; the limit is {MAX_GRID:,}. Thin it, or "
            "pass None for a setting to leave it to the default search."
        )
    for value in radii or ():
        if not (isinstance(value, Number) and not isinstance(value, bool) and value > 0):
            raise ValueError(f"radius must be positive, not {radius!r}.")

    is_paper = options.spec == "paper"
    if law is not None:
        choice("law", law, ("smooth", "hermite"))
    if law == "smooth" and (is_paper or orders):
        raise ValueError(
            'order= and spec="paper" mean the Hermite distribution. Drop them, or law="smooth".'
        )
    if loss is None:
        loss = "ls" if is_paper else "ml"
    if tuning is None:
        tuning = "cv" if is_paper else "reml"
    return replace(
        options,
        loss=choice("loss", loss, ("ml", "ls")),
        tuning=choice("tuning", tuning, ("reml", "cv")),
        orders=tuple(map(_order, orders)) if orders else None,
        sizes=tuple(map(_size, sizes)) if sizes else None,
        radii=tuple(map(float, radii)) if radii else None,
        maxiter=MAXITER if maxiter is None else whole("maxiter", maxiter, 0),
        seed=seed(rng),
        law=law,
        assume_linear=bool(choice("assume_linear", assume_linear, (True, False))),
    )


def _grid(name: str, values: Any) -> list[Any] | None:
    if values is None:
        return None
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        return [values.item() if isinstance(values, np.ndarray) else values]
    if not 0 < len(values) <= MAX_GRID:
        raise ValueError(
            f"The grid for {name} has {len(values):,} values; the limits are 1 and {MAX_GRID:,}."
        )
    return list(values)


def _order(value: Any) -> int:
    return whole("order", value, 0, MAX_ORDER, "None lets the data choose.")


def _size(value: Any) -> int:
    if isinstance(value, str) and value == "all":
        return ALL
    return whole("n_components", value, 1, MAX_COMPONENTS, 'For no cut-off, use "all".')


def design(
    dataset: Dataset,
    options: Options,
    *,
    cov_type: Any,
    cov_kwds: Any,
    cluster: Any,
    strata: Any,
    use_t: Any,
) -> tuple[Dataset, SamplingDesign]:
    """The rows that have their clusters, and how they were sampled."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError("cov_kwds must be a dict, such as {'groups': firm}.")
    keywords = dict(cov_kwds or {})
    groups = keywords.pop("groups", None)
    use_correction = bool(keywords.pop("use_correction", True))
    df_correction = keywords.pop("df_correction", None)
    if keywords:
        raise ValueError(
            f"cov_kwds takes 'groups', 'use_correction' and 'df_correction', not {list(keywords)}."
        )
    if groups is not None and cluster is not None:
        raise ValueError("Give the clusters once: as cluster= or in cov_kwds.")
    groups = cluster if groups is None else groups
    if groups is None and cov_type in (None, "cluster"):
        groups = dataset.recipe.panel
    clustered = groups is not None or strata is not None
    if cov_type is not None:
        spelt = cov_type.replace("hc", "HC") if isinstance(cov_type, str) else cov_type
        cov_type = choice("cov_type", spelt, ("nonrobust", "HC0", "HC1", "cluster"))
        if (cov_type == "cluster") != clustered:
            raise ValueError(
                "cov_type='cluster' and the groups go together: pass cluster= or strata= alone, "
                "or neither."
            )
    dataset = dataset.with_binomial(cov_type == "nonrobust")
    _check_rows_of_shares(dataset)
    if not clustered:
        sample = dataset.sample()
        robust = options.loss == "ls" or sample.weighted or sample.outcome.is_quasi
        usual = "HC0" if robust else "nonrobust"
        cov_options = CovarianceOptions(
            cov_type or usual, use_correction, bool(use_t), chosen=cov_type is not None
        )
        return dataset, SamplingDesign.of(None, cov_options)
    dataset, clusters = grouping.grouped(dataset, groups, strata)
    if clusters.sizes[-1] < 2:
        raise ValueError("There is only one cluster. Clustered covariance needs at least two.")
    if clusters.peers.max() < 2:
        raise ValueError("Each stratum has only one cluster. Are cluster= and strata= swapped?")
    cov_options = CovarianceOptions("cluster", use_correction, bool(use_t))
    clustered_design = SamplingDesign.of(clusters, cov_options)
    if df_correction is not None and not df_correction:
        clustered_design = replace(clustered_design, cluster_df=0)
    return dataset, clustered_design


def _check_rows_of_shares(dataset: Dataset) -> None:
    """Refuse to estimate the variance of shares from rows that the coefficients fit exactly."""
    sample = dataset.sample()
    size = 1 + len(dataset.with_level_columns(with_rows=False).coding.columns)
    if sample.outcome.is_quasi and sample.nobs <= size:
        raise ValueError(
            f"{sample.nobs:.0f} rows leave no residuals beside {size} coefficients, so robust "
            'errors cannot be formed. If the trials are independent, pass cov_type="nonrobust".'
        )
