"""What public functions take: the names of those types, and checks of single arguments."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

#: Columns by name. polars frames work too.
Table: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike]
#: The name of a column of the data, or its values.
ColumnLike: TypeAlias = str | ArrayLike
Names: TypeAlias = str | Sequence[str]
#: Queries or boolean masks: one, several, or several by name.
Regions: TypeAlias = ColumnLike | Sequence[ColumnLike] | Mapping[str, ColumnLike]
#: A grid for one variable, or values for several by name.
At: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
#: A value for a variable, or a function of the data that gives one for each row.
Held: TypeAlias = ArrayLike | Callable[[pd.DataFrame], ArrayLike]
#: One or several of those for some variables by name.
Scenarios: TypeAlias = Mapping[str, Held | Sequence[Held]]
#: Linear restrictions as statsmodels takes them: text, a matrix, or a matrix and its right side.
Restrictions: TypeAlias = Names | ArrayLike | tuple[ArrayLike, ArrayLike]
#: For some variables of g, one or two of "increasing", "decreasing", "concave" and "convex".
Constraints: TypeAlias = Mapping[str, str | Sequence[str]]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
File: TypeAlias = str | os.PathLike[str] | IO[bytes]
Which: TypeAlias = Literal["mean", "linear"]
Control: TypeAlias = Literal["flexible", "linear"]
Missing: TypeAlias = Literal["none", "raise", "drop"]
Per: TypeAlias = Literal["sd"] | None

Statistic: TypeAlias = Literal["mean", "median"] | float

Number = int | float | np.integer | np.floating


def choice(name: str, value: Any, allowed: tuple[Any, ...]) -> Any:
    """The value, if it is one of those allowed."""
    if not isinstance(value, str | bool | np.bool_) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def whole(name: str, value: Any, low: int, high: float = np.inf, advice: str = "") -> int:
    """The value, if it is a whole number within limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Number)
        or value % 1
        or not low <= value <= high
    ):
        limit = f"from {low} to the limit of {high:,}" if high < np.inf else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {limit}, not {value!r}. {advice}".strip())
    return int(float(value))


def seed(rng: Any) -> int:
    """A seed from a seed, a generator or ``None``; global random state is left alone."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**62, dtype=np.int64))
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative integer or a numpy Generator, not {rng!r}."
        ) from None


def jobs(n_jobs: Any) -> int | None:
    """Joblib's number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of workers or -1 for all, not {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


class Unavailable(NotImplementedError, AttributeError):
    """An inherited member that has no meaning here; tools that probe for it see it as absent."""
