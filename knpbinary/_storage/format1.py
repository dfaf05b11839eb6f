"""The migration of format 1: from plain data to plain data, and then from the rows that it holds.

Format 1 held the fields of that release's classes, the private attributes of patsy's
transforms, and long doubles as the bytes of the machine that wrote them.

That format has no record of bands, collinear columns or separation, so its effects could be
wrong where a new fit's are right. The estimate itself never changes.
"""

from __future__ import annotations

import ast
import math
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary._data.dataset import Dataset, build
from knpbinary._design import expression, syntax
from knpbinary._design.coding import DesignColumn
from knpbinary._inference.separation import find_separation
from knpbinary._storage.records import ModelState, ResultsState
from knpbinary._storage.values import Decoder, Encoder, Fields, record

_RENAMED = {
    "criterion": {"shape_ridge": "shape_penalty"},
    "draws": {"stretch": "widening"},
    "estimate": {"light": "undersmoothed"},
    "fitted": {"root": "cov_factor"},
    "sieve": {"free": "free_scale"},
}
_ADDED: dict[str, Fields] = {
    "caption": {"folded": {}, "units": {}},
    "dataset": {"dummy_sets": {}, "follow_up": None, "first_stage": None, "nodes": None},
    "coding": {"categories": {}, "ordered": [], "aliases": [], "special": True},
    "factor": {"reference": 0, "readings": {}},
    "draws": {"steps": None},
    "fitted": {"first_factor": None, "doubts": None},
    "options": {"law": "hermite"},
    "recipe": {"offset": False, "follow_up": None, "control": "flexible"},
    "regressors": {"offset": None},
    "rows": {"offset": None},
    "sieve": {"probit_point": None},
    "spread": {
        "df": math.inf,
        "probabilities": False,
        "ratios": False,
        "profile": None,
        "linear": False,
    },
    "terms": {"endogenous": [], "instruments": []},
    "variable": {"jumps": []},
}
# Both long formats have a 15-bit exponent with this bias.
_BIAS = 16383
# No mean or sum of squares of accepted data has a binary exponent beyond this.
_PLAUSIBLE = 700


def upgrade(state: Fields) -> Any:
    """The content of a format 1 file, in format 2."""
    parts = _Format1Reader()(state["parts"])
    if state["kind"] == "effects":
        names = ("values", "spread", "labels", "caption")
        return record("effects", dict(zip(names, parts, strict=True)))
    if state["kind"] == "model":
        return _model(parts)
    return record("results", {"model": _model(parts[0]), "fitted": parts[1]})


def _model(parts: list[Any]) -> Fields:
    fields = dict(zip(("dataset", "options", "labelled", "fit", "bound"), parts, strict=True))
    return record(
        "model", fields | {"family": "binary", "subclass": None, "attributes": Encoder()({})}
    )


class _Format1Reader(Decoder):
    """Reads format 1 into format 2's plain data. What was shared stays shared."""

    def decode(self, plain: Fields) -> Fields:
        tag = plain["is"]
        if "fields" not in plain:
            args = self(plain["args"])
            if tag == "array" and args[1] in ("<f12", "<f16"):
                content, dtype, shape, order = args
                args = [_doubles(content, int(dtype[2:])).tobytes(), "<f8", shape, order]
            elif tag == "zoned":
                args = [args[0], _zone(args[1])]
            return {"is": tag, "args": args}

        renamed = _RENAMED.get(tag, {})
        fields = {renamed.get(name, name): self(value) for name, value in plain["fields"].items()}
        return _upgraded_record(tag, fields)


def _upgraded_record(tag: str, fields: Fields) -> Fields:
    if tag == "law":
        tag = "hermite law"
    elif tag == "criterion":
        variance = {"variance": fields.pop("variance")}
        fields["loss"] = (
            record("log loss", {}) if fields["loss"] == "ml" else record("squared loss", variance)
        )
    elif tag == "fitted":
        cov_options = {"cov_type": fields.pop("cov_type"), "use_correction": fields.pop("correct")}
        fields["rule"] = record("covariance rule", cov_options | {"use_t": False})
        groups = fields.pop("groups")
        dimensions = {"is": "tuple", "args": [[groups]]}
        fields["clusters"] = groups and record("clusters", {"ways": dimensions, "strata": None})
        sieve = fields["estimate"]["fields"]["fit"]["fields"]["sieve"]["fields"]
        width = sum(len(Decoder()(sieve[part]["fields"]["scale"])) for part in ("linear", "w"))
        fields["separated"] = Encoder()(np.zeros((0, width)))
    elif tag == "factor":
        fields["memory"] = _memory(fields["code"], fields["memory"])
    elif tag == "estimate":
        fields["order"] = len(Decoder()(fields["fit"]["fields"]["law"]["fields"]["shape"])) - 1
        rows = Decoder()(fields["table"])
        fields["table"] = Encoder()(
            [row | {"law": "hermite" if row["order"] else "normal"} for row in rows]
        )
    elif tag == "variable":
        fields["base"] = next(iter(fields["steps"]["args"][0]), "").removesuffix(".0")
    elif tag == "note":
        serious = fields["warning"] not in (None, "WeakIdentificationWarning")
        fields["on_effects"] = serious or fields["text"].startswith("With only")
    elif tag == "caption":
        fields["df_inference"] = fields["df_resid"]
    added = {name: Encoder()(value) for name, value in _ADDED.get(tag, {}).items()}
    return record(tag, fields | added)


def _zone(text: str) -> str | int:
    """A zone's name or offset, from how it printed."""
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return int(match[1])
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return 60 * int(match[1])
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text):
        return match[1]
    return "UTC" if text == "tzutc()" else text


def _doubles(content: bytes, width: int) -> np.ndarray:
    """Long doubles, rounded to doubles by integer arithmetic alone.

    x86 wrote its 80-bit format, with arbitrary padding, and ARM under Linux wrote IEEE's
    128-bit one under the same name. Only the first has an explicit leading bit.
    """
    words = [
        int.from_bytes(content[k : k + width], "little") for k in range(0, len(content), width)
    ]
    x87 = [(w >> 79 & 1, w >> 64 & 0x7FFF, w % 2**64, 63) for w in words]
    quad = [
        (w >> 127, w >> 112 & 0x7FFF, w % 2**112 + (2**112 if w % 2**127 else 0), 112)
        for w in words
    ]

    def plausible(numbers: list[tuple[int, int, int, int]]) -> int:
        return sum(
            abs(e - _BIAS) < _PLAUSIBLE and digits >> point for _, e, digits, point in numbers
        )

    values = []
    for sign, exponent, digits, point in quad if plausible(quad) > plausible(x87) else x87:
        if exponent - _BIAS > 1023:
            size = math.nan if exponent == 0x7FFF and digits % 2**point else math.inf
        else:
            size = math.ldexp(digits / 2**point, exponent - _BIAS)
        values.append(-size if sign else size)
    return np.array(values, dtype="<f8")


def _memory(code: str, stored: Fields) -> Fields:
    """The states of a factor's transforms, each under the source of its call.

    Patsy numbered the stateful calls from left to right, as ``_patsy_stobj0__center__``.
    """
    found = {}
    for key, state in zip(*stored["args"], strict=True):
        number, name = key.removeprefix("_patsy_stobj").removesuffix("__").split("__", 1)
        found[int(number)] = name, state
    names = {name for name, _ in found.values()}
    calls = [
        node
        for node in ast.walk(syntax.tree(code))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names
    ]
    calls.sort(key=lambda node: node.col_offset)
    keys = [expression.source(code, calls[number]) for number in found]
    states = [_transform(state) for _, state in found.values()]
    return record(
        "memory", {"constants": Encoder()({}), "transforms": {"is": "dict", "args": [keys, states]}}
    )


def _transform(stored: Fields) -> Any:
    """The state of one of patsy's transforms. A transform of the caller's keeps its state."""
    old = Decoder()(stored)
    if set(old) == {"_sum", "_count"}:
        mean = old["_sum"] / old["_count"]
        # Centring never reads the variance.
        return Encoder()(
            {"mean": mean, "variance": np.full_like(mean, np.nan), "count": old["_count"]}
        )
    if set(old) == {"current_n", "current_mean", "current_M2"}:
        count = old["current_n"]
        return Encoder()(
            {"mean": old["current_mean"], "variance": old["current_M2"] / count, "count": count}
        )
    if not set(old) <= {"_all_knots", "_degree", "_constraints", "_name", "_cyclic"}:
        return stored
    new = {"constraints": old["_constraints"]} if "_constraints" in old else {}
    if "_all_knots" in old:
        knots = old["_all_knots"]
        repeats = int(old.get("_degree", 0)) + 1
        new |= {"knots": knots[repeats:-repeats], "lower_bound": knots[0], "upper_bound": knots[-1]}
    return Encoder()(new)


def refreshed(saved: Any) -> Any:
    """The state of a model or of results, with what its rows can add."""
    if isinstance(saved, ModelState):
        return replace(saved, dataset=_relearnt(saved.dataset))
    if not isinstance(saved, ResultsState) or saved.model.dataset.rows is None:
        return saved
    sample = saved.model.dataset.sample()
    fit = saved.fitted.main.fit
    separated = find_separation(sample, fit, fit.index(sample.x)).directions
    model = refreshed(saved.model)
    return ResultsState(model, saved.fitted.with_shared(dataset=model.dataset, separated=separated))


def _relearnt(old: Dataset) -> Dataset:
    """The dataset as it is built today, provided that its columns come out the same."""
    if old.rows is None or old.x is None:
        return old
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            new = build(old.recipe, old.rows, dropped=old.dropped)
    except ValueError:
        return old
    x = new.regressors
    for before, after in ((old.x.linear, x.linear), (old.x.w, x.w)):
        slack = 1e-9 * np.abs(before).max(axis=0)
        if before.shape != after.shape or np.any(np.abs(before - after) > slack):
            return old
    coding = replace(
        new.coding,
        linear=_renamed(new.coding.linear, old.coding.linear),
        nonparametric=_renamed(new.coding.nonparametric, old.coding.nonparametric),
    )
    return replace(new, coding=coding, x=old.x)


def _renamed(new: list[DesignColumn], old: list[DesignColumn]) -> list[DesignColumn]:
    return [replace(column, name=saved.name) for column, saved in zip(new, old, strict=True)]
