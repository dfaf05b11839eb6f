"""How statsmodels' ``summary_col`` and maketables learn of fixed effects that have no rows.

Neither asks a result of statsmodels' type for them. ``summary_col`` looks for ``C(name)`` within
the labels of ``params``, and maketables takes such a result to have none.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd

from knpbinary._base.labels import LevelLabels


class _Mentioning(str):
    """A label that also holds some ``terms``, for whoever looks for them in it."""

    terms: tuple[str, ...] = ()

    def __contains__(self, part: object) -> bool:
        return part in self.terms or super().__contains__(str(part))

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class _LabelsWithTerms(LevelLabels):
    """An index whose first label, as one runs through them, is a :class:`_Mentioning`."""

    terms: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        for position, label in enumerate(super().__iter__()):
            if not position:
                label = _Mentioning(label)
                label.terms = self.terms
            yield label


def mentioning(labels: pd.Index, absorbed: list[str]) -> pd.Index:
    """The labels of some estimates, in which ``summary_col`` finds these categories."""
    terms = [f"C({name})" for name in absorbed]
    lacking = tuple(term for term in terms if not any(term in label for label in labels))
    if not lacking:
        return labels
    index = _LabelsWithTerms(labels)
    index.terms = lacking
    return index


def introduce_to_maketables() -> None:
    """If maketables is in use, have it read its plug-in's fixed effects from our results too.

    It tries its plug-in format only on what does not look like a result of statsmodels.
    """
    extractor = getattr(sys.modules.get("maketables.extractors"), "StatsmodelsExtractor", None)
    if extractor is None or hasattr(extractor, "_reads_knpbinary"):
        return
    usual = extractor.fixef_string

    def fixef_string(self: Any, model: Any) -> str | None:
        return getattr(model, "__maketables_fixef_string__", None) or usual(self, model)

    extractor.fixef_string = fixef_string
    extractor._reads_knpbinary = True
