"""Notes for the reader of a result."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """A line for the summary, with the name of the warning class if it is also a warning.

    Attributes
    ----------
    on_effects : bool
        Whether it also stands under tables of effects.
    brief : str or None
        The one line that stands for it there.
    variables : list of str or None
        If given, it stands only under the tables that involve one of these.
    """

    text: str
    warning: str | None = None
    on_effects: bool = True
    brief: str | None = None
    variables: list[str] | None = None
