"""Between the package's state and plain data.

Anything but ``None``, a number, a string, bytes or a list becomes a dict whose ``"is"`` says
what it was. The tags of ``RECORDS`` and the fields of their classes are the stored format:
changing either needs a new format version and a migration.
"""

from __future__ import annotations

import dataclasses
import datetime
import importlib
import pickle
import sys
import types
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from knpbinary._arrays import Regressors
from knpbinary._data.coding import Coding, DesignColumn
from knpbinary._data.dataset import Dataset, Recipe, Rows
from knpbinary._data.factors import Factor
from knpbinary._data.syntax import Terms
from knpbinary._data.variables import Variable
from knpbinary._estimation.objective import Criterion
from knpbinary._estimation.options import BlockRecord, Estimate, Options
from knpbinary._estimation.sieve import Fit, Scaling, Sieve
from knpbinary._inference.bootstrap import Draws
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.fitted import Fitted
from knpbinary._inference.spread import Spread
from knpbinary._report.effects import Caption
from knpbinary._sieves.hermite import HermiteLaw
from knpbinary._sieves.marginal import Curves, ProductBasis
from knpbinary._sieves.spectral import SpectralBasis

RECORDS: dict[str, Any] = {
    "block": BlockRecord,
    "caption": Caption,
    "coding": Coding,
    "column": DesignColumn,
    "criterion": Criterion,
    "curves": Curves,
    "dataset": Dataset,
    "draws": Draws,
    "estimate": Estimate,
    "factor": Factor,
    "fit": Fit,
    "fitted": Fitted,
    "law": HermiteLaw,
    "note": Note,
    "options": Options,
    "product basis": ProductBasis,
    "recipe": Recipe,
    "regressors": Regressors,
    "rows": Rows,
    "scaling": Scaling,
    "sieve": Sieve,
    "spectral basis": SpectralBasis,
    "spread": Spread,
    "terms": Terms,
    "variable": Variable,
}
_TAGS = {cls: tag for tag, cls in RECORDS.items()}
_PLAIN = (type(None), bool, int, float, str, bytes)


class Encoder:
    """Turns state into plain data. What is shared in the one stays shared in the other."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        """The plain form of a value."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._encode(value)
        return self._seen[id(value)][1]

    def _tagged(self, tag: str, *args: Any) -> dict[str, Any]:
        return {"is": tag, "args": [self(arg) for arg in args]}

    def _encode(self, value: Any) -> Any:
        if type(value) in _TAGS:
            fields = {
                field.name: self(getattr(value, field.name)) for field in dataclasses.fields(value)
            }
            return {"is": _TAGS[type(value)], "fields": fields}
        if type(value) is list:
            return [self(item) for item in value]
        if type(value) in (tuple, set):
            return self._tagged(type(value).__name__, list(value))
        if type(value) is dict:
            return self._tagged("dict", list(value), list(value.values()))
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return self._tagged("objects", value.ravel().tolist(), list(value.shape))
            # The memory order decides the order of sums, and so the last digits.
            order: Any = "F" if value.flags.f_contiguous else "C"
            return self._tagged(
                "array", value.tobytes(order), value.dtype.str, list(value.shape), order
            )
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return value.item()
        if isinstance(value, types.ModuleType):
            return self._tagged("import", value.__name__, "")
        return self._pandas(value) or self._object(value)

    def _pandas(self, value: Any) -> Any:
        match value:
            case pd.DataFrame():
                columns = [self._values(column) for _, column in value.items()]
                return {"is": "frame", "args": [columns, self(value.index), self(value.columns)]}
            case pd.Series():
                return {
                    "is": "series",
                    "args": [self._values(value), self(value.index), self(value.name)],
                }
            case pd.RangeIndex():
                return self._tagged("range index", value.start, value.stop, value.step, value.name)
            case pd.MultiIndex():
                return self._tagged(
                    "multi index", list(value.levels), list(value.codes), list(value.names)
                )
            case pd.Index():
                return {"is": "index", "args": [self._values(value), self(value.name)]}
            case pd.Interval():
                return self._tagged("interval", value.left, value.right, value.closed)
            case pd.Period():
                return self._tagged("period", value.ordinal, value.freqstr)
            case _ if value is pd.NA or value is pd.NaT:
                return self._tagged("missing")
            case datetime.datetime():
                return self._tagged("timestamp", value.isoformat())
            case datetime.date():
                return self._tagged("date", value.isoformat())
        return None

    def _values(self, column: Any) -> Any:
        """The values of a Series or an Index."""
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return self._tagged("categorical", column.array.codes, dtype.categories, dtype.ordered)
        if isinstance(dtype, pd.DatetimeTZDtype):
            return self._tagged("zoned", column.array.tz_convert(None).to_numpy(), str(dtype.tz))
        if isinstance(dtype, np.dtype):
            return self(column.to_numpy())
        return self._tagged("extension", column.to_numpy(dtype=object).tolist(), str(dtype))

    def _object(self, value: Any) -> Any:
        """A library's function by its name; anything else, such as the caller's own, by value."""
        module, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
        for home in (module.partition(".")[0], module) if module else ("numpy", "scipy.special"):
            if home != "__main__" and getattr(sys.modules.get(home), name, None) is value:
                return self._tagged("import", home, name)
        try:
            return self._tagged(
                "pickle", cloudpickle.dumps(value, protocol=4), name or type(value).__name__
            )
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"{value!r}, from the formula or the data, cannot be saved: {error}"
            ) from error


class Lost:
    """Stands for an object of the caller's that could not be restored; using it is an error."""

    def __init__(self, name: str, cause: str) -> None:
        self.message = (
            f"{name} could not be restored from the saved file ({cause}). Make it importable."
        )

    def __call__(self, *args: Any, **keywords: Any) -> None:
        """Refuse."""
        raise ValueError(self.message)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(self.__dict__.get("message", name))


def _imported(module: str, name: str) -> Any:
    try:
        found = importlib.import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError) as error:
        return Lost(f"{module}.{name}".rstrip("."), str(error))


def _unpickled(content: bytes, name: str) -> Any:
    try:
        return pickle.loads(content)
    except Exception as error:
        return Lost(name, str(error))


def _extension(values: list[Any], dtype: str) -> Any:
    try:
        return pd.Series(
            values, dtype=object if dtype == "str" and pd.__version__ < "3" else dtype
        ).array
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return pd.Series(values).array


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    series = {k: pd.Series(values, dtype=values.dtype) for k, values in enumerate(columns)}
    return pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(index).set_axis(labels, axis=1)


_BUILDERS: dict[str, Any] = {
    "array": lambda content, dtype, shape, order: (
        np.frombuffer(content, dtype).reshape(shape, order=order).copy(order)
    ),
    "categorical": pd.Categorical.from_codes,
    "date": datetime.date.fromisoformat,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "extension": _extension,
    "frame": _frame,
    "import": _imported,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "interval": pd.Interval,
    "missing": lambda: None,
    "multi index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "objects": lambda values, shape: np.fromiter(values, object, len(values)).reshape(shape),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "pickle": _unpickled,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "set": set,
    "timestamp": pd.Timestamp,
    "tuple": tuple,
    "zoned": lambda values, zone: pd.DatetimeIndex(values, tz="UTC").tz_convert(zone).array,
}


class Decoder:
    """Turns plain data back into state."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def __call__(self, plain: Any) -> Any:
        """The value of a plain form."""
        if isinstance(plain, list):
            return [self(item) for item in plain]
        if not isinstance(plain, dict):
            return plain
        if id(plain) not in self._seen:
            if "fields" in plain:
                value = RECORDS[plain["is"]](
                    **{name: self(item) for name, item in plain["fields"].items()}
                )
            else:
                value = _BUILDERS[plain["is"]](*self(plain["args"]))
            self._seen[id(plain)] = value
        return self._seen[id(plain)]
