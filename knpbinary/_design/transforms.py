"""patsy's stateful transforms, with what they learn kept as plain, named values.

A spline's state is the public arguments that make patsy's function learn nothing further.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array

State = dict[str, Any]
#: The most observations that are laid out one by one, for code that knows no frequencies.
MAX_REPEATED = 20_000_000


def repeated(values: Any, counts: Array | None) -> Any:
    """The values with each row repeated ``counts`` times. Anything but rows is left as it is."""
    if counts is None or np.shape(values)[:1] != counts.shape:
        return values
    if counts.sum() > MAX_REPEATED:
        raise ValueError(
            f"it would need all {counts.sum():,.0f} observations of freq_weights one by one"
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    return np.asarray(values)[rows]


def _arguments(function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call to a stateful transform by name, with their defaults."""
    transform = function.__patsy_stateful_transform__().transform
    bound = inspect.signature(transform).bind(*args, **keywords)
    bound.apply_defaults()
    return dict(bound.arguments)


def learn(
    function: Callable[..., Any], counts: Array | None, /, *args: Any, **keywords: Any
) -> State:
    """What the transform learns from the training rows, which stand for ``counts`` observations."""
    if function in (patsy.center, patsy.standardize):
        x = np.asarray(_arguments(function, args, keywords)["x"], dtype=float)
        x = x.reshape(len(x), -1)
        mean = np.average(x, 0, counts)
        count = len(x) if counts is None else counts.sum()
        return {"mean": mean, "variance": np.average((x - mean) ** 2, 0, counts), "count": count}
    if function is patsy.te:
        return _constraints(function(*args), keywords.get("constraints"), counts)
    if function in (patsy.bs, patsy.cr, patsy.cc):
        # patsy's own call checks the arguments, and shows how many columns they ask for.
        width = np.shape(function(*args, **keywords))[1]
        return _spline(function, _arguments(function, args, keywords), width, counts)
    transform = function.__patsy_stateful_transform__()  # type: ignore[attr-defined]
    named = {name: repeated(value, counts) for name, value in keywords.items()}
    transform.memorize_chunk(*(repeated(value, counts) for value in args), **named)
    transform.memorize_finish()
    return copy.deepcopy(vars(transform))


def _spline(
    function: Callable[..., Any], given: dict[str, Any], width: int, counts: Array | None
) -> State:
    """The knots, bounds and constraints that patsy would learn for a spline of this ``width``."""
    x = np.asarray(given["x"], dtype=float).ravel()
    knots = given["knots"]
    low = x.min() if given["lower_bound"] is None else given["lower_bound"]
    high = x.max() if given["upper_bound"] is None else given["upper_bound"]
    if knots is None:
        if function is patsy.bs:
            count = width - given["degree"] - given["include_intercept"]
            among = x
            times = counts
        else:
            constraints = given["constraints"]
            spent = 0 if constraints is None else len(np.atleast_2d(constraints))
            count = width + spent - 2 + (function is patsy.cc)
            among = np.unique(x[(low <= x) & (x <= high)])
            times = None
        levels = np.linspace(0, 1, count + 2)[1:-1]
        if times is None:
            knots = np.quantile(among, levels)
        else:
            # The quantiles with each row repeated so many times, without repeating any.
            order = np.argsort(among)
            ends = np.cumsum(times[order])
            ranks = np.column_stack([ends - times[order], ends - 1]).ravel()
            knots = np.interp(levels * ranks[-1], ranks, np.repeat(among[order], 2))
    state = {
        "knots": np.array(knots, dtype=float),
        "lower_bound": float(low),
        "upper_bound": float(high),
    }
    if function is patsy.bs:
        return state
    return state | _constraints(function(x, **state), given["constraints"], counts)


def _constraints(columns: Any, constraints: Any, counts: Array | None) -> State:
    """The state for a spline's ``constraints``, where "center" becomes the columns' means."""
    if isinstance(constraints, str):
        constraints = np.average(np.asarray(columns), 0, counts)
    return {"constraints": None if constraints is None else np.atleast_2d(constraints)}


def apply(function: Callable[..., Any], state: State, /, *args: Any, **keywords: Any) -> Any:
    """The transform at any rows, with the ``state`` that :func:`learn` gave."""
    if function in (patsy.center, patsy.standardize):
        given = {"center": True, "rescale": False} | _arguments(function, args, keywords)
        x: Any = given["x"]
        x = x.astype(float) if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x, float)
        mean, variance = (state[k] if x.ndim > 1 else state[k][0] for k in ("mean", "variance"))
        x = x - mean if given["center"] else x
        if given["rescale"]:
            x = x / np.sqrt(variance * state["count"] / (state["count"] - given["ddof"]))
        return x
    if function is patsy.te:
        return function(*args, **state)
    if function in (patsy.bs, patsy.cr, patsy.cc):
        return function(**_arguments(function, args, keywords) | state | {"df": None})
    transform = function.__patsy_stateful_transform__()  # type: ignore[attr-defined]
    vars(transform).update(state)
    return transform.transform(*args, **keywords)
