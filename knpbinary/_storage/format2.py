"""The migration of format 2, from plain data to plain data.

Format 2 had no remainder. Its effects came from an undersmoothed fit, which a result keeps.
"""

from __future__ import annotations

from typing import Any

from knpbinary._storage.values import Decoder, Encoder, Fields, record

_ADDED: dict[str, Fields] = {
    "caption": {"float_levels": False, "response": None},
    "clusters": {"empty": None},
    "coding": {"absorbed": []},
    "covariance rule": {"chosen": False},
    "dataset": {"has_shares": False, "panel": None, "restrictions": ()},
    "draws": {"local": None, "usual": None, "max_listed": 10**7},
    "estimate": {"dispersion": 1.0},
    "first stage": {"n_absorbed": 0},
    "fitted": {"debiased": None, "predates_remainder": True, "shocks": None, "restricted": None},
    "note": {"brief": None, "variables": None},
    "options": {"assume_linear": False},
    "recipe": {
        "has_trials": False,
        "binomial": False,
        "weight_columns": {},
        "panel": None,
        "constraints": {},
        "former_special": None,
    },
    "regressors": {"groups": None},
    "results": {"effects": None},
    "rows": {"left_out": None, "trials": None},
    "sieve": {"remainder": None, "level_effects": None},
    "spread": {"stretch": None, "shift": None, "signs": None},
}


def upgrade(content: Any) -> Any:
    """The content of a format 2 file, in format 3."""
    return FieldAdder(_ADDED)(content)


class FieldAdder(Decoder):
    """Copies plain data, and adds some fields to records, by tag. What was shared stays shared."""

    def __init__(self, added: dict[str, Fields]) -> None:
        super().__init__()
        self._added = added

    def decode(self, plain: Fields) -> Fields:
        tag = plain["is"]
        if "fields" not in plain:
            return {"is": tag, "args": self(plain["args"])}
        fields = {name: self(value) for name, value in plain["fields"].items()}
        added = {name: Encoder()(value) for name, value in self._added.get(tag, {}).items()}
        return record(tag, fields | added)
