"""The names for what public functions take."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Literal, TypeAlias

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
