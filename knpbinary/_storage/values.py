"""Arrays, pandas objects and the caller's own, to and from the plain values of the schema."""

from __future__ import annotations

import datetime
import importlib
import pickle
import sys
import types
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from knpbinary._design.expression import Lost
from knpbinary.exceptions import ValueWarning, _warn

#: A record's values, by the names of its fields.
Fields = dict[str, Any]

_PLAIN = (type(None), bool, int, float, str, bytes)


def record(tag: str, fields: Fields) -> dict[str, Any]:
    """The plain form of a record whose fields are plain already."""
    return {"is": tag, "fields": fields}


class Encoder:
    """Turns values into plain data. An object that occurs twice becomes one plain object."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        """The plain form of a value."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self.encode(value)
        return self._seen[id(value)][1]

    def _tagged(self, tag: str, *args: Any) -> dict[str, Any]:
        return {"is": tag, "args": [self(arg) for arg in args]}

    def encode(self, value: Any) -> Any:
        """The plain form of a value not seen before."""
        if type(value) is list:
            return [self(item) for item in value]
        if type(value) in (tuple, set):
            return self._tagged(type(value).__name__, list(value))
        if type(value) is dict:
            return self._tagged("dict", list(value), list(value.values()))
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return float(value) if isinstance(value, np.floating) else value.item()
        if isinstance(value, types.ModuleType):
            return self._tagged("import", value.__name__, "")
        if isinstance(value, Lost):
            return self._tagged("lost", value.message)
        plain = self._array(value) if type(value) is np.ndarray else self._pandas(value)
        return plain or self._object(value)

    def _array(self, value: np.ndarray) -> Any:
        if value.dtype == object:
            return self._tagged("objects", value.ravel().tolist(), list(value.shape))
        if value.dtype.kind == "f" and value.itemsize > 8:
            # No two platforms agree on the long double, but it is the sum of two doubles.
            with np.errstate(all="ignore"):
                nearest = value.astype(float)
                rest = np.nan_to_num((value - nearest).astype(float), posinf=0, neginf=0)
            return self._tagged("long double", nearest, rest)
        if value.dtype.kind not in "biufcmMSU" or value.dtype.char == "G":
            return None
        # The memory order decides the order of sums, and so the last digits.
        order: Any = "F" if value.flags.f_contiguous else "C"
        return self._tagged(
            "array", value.tobytes(order), value.dtype.str, list(value.shape), order
        )

    def _pandas(self, value: Any) -> Any:
        match value:
            case pd.DataFrame():
                columns = [self._values(column) for _, column in value.items()]
                return {"is": "frame", "args": [columns, self(value.index), self(value.columns)]}
            case pd.Series():
                args = [self._values(value), self(value.index), self(value.name)]
                return {"is": "series", "args": args}
            case pd.RangeIndex():
                return self._tagged("range index", value.start, value.stop, value.step, value.name)
            case pd.MultiIndex():
                return self._tagged(
                    "multi index", list(value.levels), list(value.codes), list(value.names)
                )
            case pd.Index():
                return {"is": "index", "args": [self._values(value), self(value.name)]}
            case pd.Interval():
                return _if_readable(self._tagged("interval", value.left, value.right, value.closed))
            case pd.Period():
                return _if_readable(self._tagged("period", value.ordinal, value.freqstr))
            case _ if value is pd.NA or value is pd.NaT:
                return self._tagged("missing")
            case datetime.datetime():
                return _if_readable(self._tagged("timestamp", value.isoformat()))
            case datetime.date():
                return self._tagged("date", value.isoformat())
        return None

    def _values(self, column: Any) -> Any:
        """The values of a Series or an Index, pickled if their plain form cannot be read back."""
        dtype = column.dtype
        if isinstance(dtype, np.dtype):
            return self(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            plain = self._tagged("categorical", column.array.codes, dtype.categories, dtype.ordered)
        elif isinstance(dtype, pd.DatetimeTZDtype):
            # A zone is kept as its name in the tz database, or else its fixed offset, or itself.
            name = getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", None)
            offset = dtype.tz.utcoffset(None)
            zone = name or (dtype.tz if offset is None else round(offset.total_seconds()))
            plain = self._tagged("zoned", column.array.tz_convert(None).to_numpy(), zone)
        else:
            plain = self._tagged("extension", column.to_numpy(dtype=object).tolist(), str(dtype))
        if _if_readable(plain):
            return plain
        return {"is": "pickled column", "args": [self._object(column.array), len(column)]}

    def _object(self, value: Any) -> Any:
        """A library's function by its name; anything else, such as the caller's own, by value."""
        module = getattr(value, "__module__", None) or ""
        name = getattr(value, "__name__", "")
        if not isinstance(name, str):
            module = name = ""
        # A ufunc may have no module.
        homes = (module.partition(".")[0], module) if module else ("numpy", "scipy.special")
        for home in homes:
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


def _if_readable(plain: dict[str, Any]) -> dict[str, Any] | None:
    """The plain form, if it can be read back: pandas does not accept all that it prints."""
    try:
        Decoder()(plain)
    except Exception:
        return None
    return plain


class Decoder:
    """Turns plain data back into values."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def __call__(self, plain: Any) -> Any:
        """The value of a plain form."""
        if isinstance(plain, list):
            return [self(item) for item in plain]
        if not isinstance(plain, dict):
            return plain
        if id(plain) not in self._seen:
            self._seen[id(plain)] = self.decode(plain)
        return self._seen[id(plain)]

    def decode(self, plain: dict[str, Any]) -> Any:
        """The value of a tagged form not seen before."""
        return BUILDERS[plain["is"]](*self(plain["args"]))


def _zoned(instants: np.ndarray, zone: Any) -> Any:
    times = pd.DatetimeIndex(instants, tz="UTC")
    if isinstance(zone, int):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    try:
        return times.tz_convert(zone).array
    except (KeyError, OSError, TypeError, ValueError):
        _warn("A saved column's time zone is unknown here, so its times are in UTC.", ValueWarning)
        return times.array


def _lost(name: str, cause: Exception) -> Lost:
    return Lost(f"{name} could not be restored from the saved file ({cause}). Make it importable.")


def _pickled_column(values: Any, length: int) -> Any:
    if not isinstance(values, Lost):
        return values
    _warn(f"A saved column is left empty: {values.message}", ValueWarning)
    return np.full(length, None)


def _array(content: bytes, dtype: str, shape: list[int], order: Any) -> np.ndarray:
    values = np.frombuffer(content, dtype).reshape(shape, order=order)
    return values.astype(values.dtype.newbyteorder("="), order)


def _imported(module: str, name: str) -> Any:
    try:
        found = importlib.import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError) as error:
        return _lost(f"{module}.{name}".rstrip("."), error)


def _unpickled(content: bytes, name: str) -> Any:
    try:
        return pickle.loads(content)
    except Exception as error:
        return _lost(name, error)


def _extension(values: list[Any], dtype: str) -> Any:
    if dtype == "str" and pd.__version__ < "3":
        dtype = "object"
    try:
        return pd.Series(values, dtype=dtype).array
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return pd.Series(values).array


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    series = {k: pd.Series(values, dtype=values.dtype) for k, values in enumerate(columns)}
    return pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(index).set_axis(labels, axis=1)


BUILDERS: dict[str, Any] = {
    "array": _array,
    "categorical": pd.Categorical.from_codes,
    "date": datetime.date.fromisoformat,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "extension": _extension,
    "frame": _frame,
    "import": _imported,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "interval": pd.Interval,
    "long double": lambda nearest, rest: nearest.astype(np.longdouble) + rest,
    "lost": Lost,
    "missing": lambda: None,
    "multi index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "objects": lambda values, shape: np.fromiter(values, object, len(values)).reshape(shape),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "pickle": _unpickled,
    "pickled column": _pickled_column,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "set": set,
    "timestamp": pd.Timestamp,
    "tuple": tuple,
    "zoned": _zoned,
}
