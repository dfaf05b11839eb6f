"""Values as messages and tables show them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

#: Beyond this, floats no longer tell neighbouring integers apart.
EXACT_INTEGERS = 2**53


def level_name(value: Any) -> str:
    """A level as tables show it: 2 is the same whether it came as an integer or a float."""
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_INTEGERS:
        return str(int(value))
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def listing(values: Iterable[Any], limit: int = 6) -> str:
    """A few of the values, quoted for a message."""
    plain = (value.item() if isinstance(value, np.generic) else value for value in values)
    return abridged([repr(value) for value in plain], limit)


def abridged(items: Sequence[str], limit: int = 6) -> str:
    """The first few items, with dots if there are more."""
    return ", ".join([*items[:limit], "..."] if len(items) > limit else items)
