"""Row labels that also answer to the spelling of the first release.

That release wrote a level of a float column as ``ind[T.2.0]`` or ``ind = 2.0``. Later ones write
``ind[T.2]`` and ``ind = 2``. Programs of both kinds must find their rows.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# A whole number that is written as a float, after "[T." or "= " and before the end of that part.
_FLOAT_LEVEL = re.compile(r"(\[T\.|\w = )(-?\d+)\.0(?!\d)")


def without_float_levels(text: Any) -> Any:
    """A label, or restrictions on labels, in the present spelling."""
    return _FLOAT_LEVEL.sub(r"\1\2", text) if isinstance(text, str) else text


def has_float_levels(labels: Sequence[str], frame: pd.DataFrame) -> bool:
    """Whether some label names a whole-number level of one of the frame's float columns."""
    names = [re.escape(str(name)) for name, dtype in frame.dtypes.items() if dtype.kind == "f"]
    pattern = re.compile(rf"(?<!\w)({'|'.join(names)})(\[T\.| = )-?\d+(?![.\d])")
    return bool(names) and any(map(pattern.search, labels))


class LevelLabels(pd.Index):
    """An index in which a key that is absent is looked up again in the present spelling."""

    def __new__(cls, data: Any = None, **keywords: Any) -> Any:
        """The index of these labels."""
        return cls._simple_new(np.array(data, dtype=object), name=keywords.get("name"))

    @property
    def _constructor(self) -> type[pd.Index]:
        return pd.Index

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds a plain index, so that it opens without this package."""
        return pd.Index, (self.tolist(), None, False, self.name)

    def _present(self, key: Any) -> Any:
        is_absent = isinstance(key, str) and not super().__contains__(key)
        return without_float_levels(key) if is_absent else key

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._present(key))

    def get_loc(self, key: Any) -> Any:
        """The position of a label."""
        return super().get_loc(self._present(key))

    def get_indexer(self, target: Any, *arguments: Any, **keywords: Any) -> np.ndarray:
        """The positions of several labels."""
        plain = pd.Index(self.tolist())
        return plain.get_indexer([self._present(key) for key in target], *arguments, **keywords)
