"""The warnings that knpbinary issues.

Bad input raises ``ValueError`` or ``TypeError``. ``ConvergenceWarning``,
``PerfectSeparationWarning``, ``CollinearityWarning`` and ``ValueWarning`` are statsmodels' own.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any

from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    ModelWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

__all__ = [
    "BootstrapWarning",
    "CollinearityWarning",
    "ConvergenceWarning",
    "ExtrapolationWarning",
    "FewRowsWarning",
    "MassPointWarning",
    "PerfectSeparationWarning",
    "ScaleWarning",
    "ShortGroupsWarning",
    "SpecificationWarning",
    "ValueWarning",
    "WeakIdentificationWarning",
    "WeakInstrumentWarning",
]


class WeakIdentificationWarning(ModelWarning):
    """The special regressor is too weak or too coarse to pin down coefficients and g."""


class WeakInstrumentWarning(WeakIdentificationWarning):
    """The instruments explain too little of an endogenous regressor for any result to be sound."""


class SpecificationWarning(ModelWarning):
    """The data clearly reject the model as written, in a way that moves its results."""


class MassPointWarning(ModelWarning):
    """Many rows share a value of a regressor, in a way that the fit could not allow for."""


class FewRowsWarning(ModelWarning):
    """An average effect rests on a few rows at one end of its variable, where g is steep."""


class ShortGroupsWarning(ModelWarning):
    """The fixed effects have so few rows each that their noise biases the fit."""


class ScaleWarning(ModelWarning):
    """Under ``spec="paper"``, v has the wrong sign or is far from the scale of the error."""


class ExtrapolationWarning(ModelWarning):
    """The fit was evaluated far outside the data, or at rows of a kind that they never show."""


class BootstrapWarning(ModelWarning):
    """Some bootstrap draws failed, or could not identify a quantity."""


def _caller() -> tuple[Any, int]:
    """The first frame outside this package, and how far above this function's caller it is."""
    package = Path(__file__).parent
    frame = sys._getframe(1)
    level = 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame = frame.f_back
        level = level + 1
    return frame, level


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    warnings.warn(message, category, stacklevel=_caller()[1])
