"""Saving and loading.

A saved object is a pickle of one call, ``knpbinary.storage.restore(state)``, in which the
state holds only dicts, lists, strings, bytes and numbers. A pickle can run code, and so can
the formula inside it: open only files that you trust.
"""

from __future__ import annotations

import os
import pickle
import uuid
from pathlib import Path
from typing import Any

__all__ = ["FORMAT_VERSION", "load", "restore"]

#: The format that this release writes. It reads this one and all earlier ones.
FORMAT_VERSION = 1


def _reduce(kind: str, parts: list[Any]) -> tuple[Any, ...]:
    from knpbinary._codec import Encoder

    return restore, ({"format_version": FORMAT_VERSION, "kind": kind, "parts": Encoder()(parts)},)


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a model, results or effects from saved state. Unpickling calls this."""
    from knpbinary import KNPBinary, KNPEffects, KNPResults
    from knpbinary._codec import Decoder

    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {state['format_version']}, but this release of "
            f"knpbinary reads only up to version {FORMAT_VERSION}. Upgrade to a newer one."
        )
    parts = Decoder()(state["parts"])
    if state["kind"] == "model":
        return KNPBinary._assemble(*parts)
    if state["kind"] == "effects":
        return KNPEffects(*parts)
    return KNPResults(KNPBinary._assemble(*parts[0]), parts[1])


def _save(saved: Any, fname: Any) -> None:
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


def load(fname: Any) -> Any:
    """Read a saved object from a path or an open binary file that you trust."""
    content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is not a whole saved result: {error}") from error
