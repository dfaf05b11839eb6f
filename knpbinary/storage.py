"""Saving and loading.

A saved object is a pickle of one call, ``knpbinary.storage.restore(state)``, in which the
state holds only dicts, lists, strings, bytes and numbers. A pickle can run code, and so can
the formula inside it: open only files that you trust.

The state holds no class of this package, pandas or statsmodels, so files open on any platform. A
column whose time zone the machine lacks opens in UTC, with a warning. A subclass of a model keeps
its class and attributes. A failed save leaves an existing file intact.
"""

from __future__ import annotations

import os
import pickle
import uuid
from pathlib import Path
from typing import Any

from knpbinary._base.arguments import File
from knpbinary._questions.answers import Answer
from knpbinary._storage import format1, format2, format3, records, schema
from knpbinary._storage.records import ModelState, ResultsState
from knpbinary.exceptions import ValueWarning, _warn

__all__ = ["FORMAT_VERSION", "load", "restore"]

#: The format that this release writes. It reads this one and all earlier ones.
FORMAT_VERSION = schema.VERSION

# The public classes enter themselves here, so that this layer need not import them: models by
# their family, and the others by the class of their state.
_MODELS: dict[str, Any] = {}
_RESULTS: dict[type, Any] = {}


def _reduce(state: ModelState | ResultsState | Answer) -> tuple[Any, ...]:
    return restore, ({"format_version": FORMAT_VERSION, "content": records.write(state)},)


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a model, results or effects from saved state. Unpickling calls this.

    Parameters
    ----------
    state : dict
        The format's version, and the content as plain data.

    Returns
    -------
    KNPBinary, KNPResults or KNPEffects
        Whichever was saved.
    """
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {state['format_version']}, but this release of "
            f"knpbinary reads only up to version {FORMAT_VERSION}. Upgrade to a newer one."
        )
    saved = records.read(_current_content(state))
    if state["format_version"] == 1:
        saved = format1.refreshed(saved)
    if isinstance(saved, ModelState):
        return _model(saved)
    if isinstance(saved, Answer):
        return _RESULTS[Answer](saved)
    results = _RESULTS[ResultsState](_model(saved.model), saved.fitted)
    if saved.effects is not None:
        results._kept_effects = _RESULTS[Answer](saved.effects)
    return results


def _current_content(state: dict[str, Any]) -> Any:
    """The content of a file of any format, as plain data in the current one."""
    version = state["format_version"]
    content = format1.upgrade(state) if version == 1 else state["content"]
    if version <= 2:
        content = format2.upgrade(content)
    return format3.upgrade(content) if version <= 3 else content


def _model(state: ModelState) -> Any:
    cls = _MODELS[state.family]
    if isinstance(state.subclass, type):
        cls = state.subclass
    elif state.subclass is not None:
        _warn(f"The model opens as a plain {cls.__name__}: {state.subclass.message}", ValueWarning)
    return cls._from_state(state)


def _save(saved: Any, fname: File) -> None:
    content = pickle.dumps(saved, protocol=4)
    if hasattr(fname, "write"):
        fname.write(content)
        return
    path = Path(fname).resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(fname: File) -> Any:
    """Read a saved object from a path or an open binary file that you trust.

    Parameters
    ----------
    fname : str, Path or binary file
        The file.

    Returns
    -------
    KNPBinary, KNPResults or KNPEffects
        Whichever was saved.
    """
    content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is not a whole saved result: {error}") from error
