"""Python's operators as a formula means them, whether a dummy came as 0/1 or as True/False."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

_LOGICAL = {"BitAnd": operator.and_, "BitOr": operator.or_, "BitXor": operator.xor}


def _is_condition(value: Any) -> bool:
    return np.asarray(value).dtype == bool


def _condition(value: Any) -> Any:
    if _is_condition(value) or isinstance(value, set | frozenset | dict):
        return value
    if np.ndim(value) == 0 or not np.isin(value, (0, 1)).all():
        raise ValueError(
            "&, | and ~ need conditions or 0/1 variables. Put each comparison in parentheses, "
            "as in I((age > 40) & (male == 1))."
        )
    return value == 1


def logical(name: str, left: Any, right: Any) -> Any:
    """``&``, ``|`` or ``^``. As in pandas, two 0/1 variables give a third, and not a condition."""
    result = _LOGICAL[name](_condition(left), _condition(right))
    numeric = np.ndim(result) and not (_is_condition(left) or _is_condition(right))
    return result * 1.0 if numeric else result


def negation(value: Any) -> Any:
    """``~``, which on an integer would give -1 or -2."""
    return ~value if _is_condition(value) else ~_condition(value) * 1.0


def countable(value: Any) -> Any:
    """A variable in a sum, where True + True would be True."""
    return value * 1.0 if getattr(value, "dtype", None) == np.dtype(bool) else value
