"""The migration of format 2, from plain data to plain data.

Format 2 had no remainder. Its effects came from an undersmoothed fit, which a result keeps.
"""

from __future__ import annotations

from typing import Any

from knpbinary._storage.values import Decoder

_ADDED: dict[str, dict[str, Any]] = {
    "caption": {"float_levels": False},
    "clusters": {"empty": None},
    "covariance rule": {"chosen": False},
    "draws": {"local": None, "usual": None},
    "fitted": {"debiased": None, "predates_remainder": True, "shocks": None},
    "note": {"brief": None, "variables": None},
    "options": {"assume_linear": False},
    "rows": {"left_out": None},
    "sieve": {"remainder": None},
    "spread": {"stretch": None},
}


def upgrade(content: Any) -> Any:
    """The content of a format 2 file, in format 3."""
    return _Upgrader()(content)


class _Upgrader(Decoder):
    """Copies plain data, and adds the new fields. What was shared stays shared."""

    def decode(self, plain: dict[str, Any]) -> dict[str, Any]:
        tag = plain["is"]
        if "fields" not in plain:
            return {"is": tag, "args": self(plain["args"])}
        fields = {name: self(value) for name, value in plain["fields"].items()}
        return {"is": tag, "fields": fields | _ADDED.get(tag, {})}
