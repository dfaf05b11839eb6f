"""Notes for the reader of a result. A note is data, and is worded only when it is printed.

A module defines each of its notes once, with a template, and fills in the facts with
:meth:`Note.of`. Logic asks for a note's ``kind`` or its ``warning``, and never reads its words.

A template is a format string with these further specifications:

========================== ==========================================
``{x:names}``              a few values, quoted; ``{x:names3}`` has 3
``{x:few}``                a few phrases, as they are
``{x:p}``                  a p-value
``{x:; }``                 a list, with this text between its items
========================== ==========================================

A fact may be another note, which then stands for its text.
"""

from __future__ import annotations

import string
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from knpbinary._base.messages import abridged, listing
from knpbinary.exceptions import _warn


@dataclass(frozen=True)
class Note:
    """Something that the reader of a summary or a table must be told.

    Attributes
    ----------
    kind : str
        The name by which logic knows the note, in saved files too.
    template : str
    warning : type or None
        The class of the warning, if the note is also one.
    heading : str
        The word that it is printed under, if any. A note with a ``warning`` has "Warning".
    on_effects : bool
        For a note on a fit, whether it also stands under tables of effects.
    brief : str or None
        The template of the one line that stands for it there.
    variables : list of str or None
        If given, it stands only under the tables that involve one of these.
    facts : dict
        What the templates refer to.
    """

    kind: str
    template: str
    warning: type[Warning] | None = None
    heading: str = "Note"
    on_effects: bool = True
    brief: str | None = None
    variables: list[str] | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    def of(self, **facts: Any) -> Note:
        """The note with these facts."""
        return replace(self, facts=facts)

    def about(self, variables: list[str]) -> Note:
        """The note for only those tables that involve one of these variables."""
        return replace(self, variables=variables)

    def shortened(self) -> Note:
        """The note as it stands under a table of effects."""
        return replace(self, template=self.brief) if self.brief else self

    def bears_on(self, involved: Collection[str]) -> bool:
        """Whether the note stands under a table of effects that involves these variables."""
        is_involved = self.variables is None or any(name in involved for name in self.variables)
        return self.on_effects and is_involved

    @property
    def text(self) -> str:
        """The note in words."""
        return _Formatter().format(self.template, **self.facts)

    @property
    def line(self) -> str:
        """The words under their heading."""
        heading = "Warning" if self.warning else self.heading
        return f"{heading}: {self.text}" if heading else self.text

    def warn(self) -> None:
        """Issue the note as a warning, if it is one."""
        if self.warning:
            _warn(self.text, self.warning)


def plain(kind: str, template: str) -> Note:
    """A note without a heading, which says what a table is or why it lacks something."""
    return Note(kind, template, heading="")


def phrase(template: str, **facts: Any) -> Note:
    """Some words that are a fact of another note."""
    return plain("phrase", template).of(**facts)


class _Formatter(string.Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        if spec == "p":
            return "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"
        if isinstance(value, Note):
            return value.text
        if not isinstance(value, list):
            return format(value, spec)
        if spec.startswith("names"):
            limit = spec.removeprefix("names")
            return listing(value, int(limit)) if limit else listing(value)
        items = [self.format_field(item, "") for item in value]
        return abridged(items) if spec == "few" else spec.join(items)
