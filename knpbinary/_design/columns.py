"""Reading one column, whatever its type, as numbers, as labels or as an outcome."""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from knpbinary._base.arrays import Array
from knpbinary._base.messages import EXACT_INTEGERS, listing
from knpbinary._design.tables import (
    COMMA_DECIMAL,
    COMMA_GROUPS,
    DECORATED,
    GROUPED,
    PLAIN,
    as_series,
    is_numeral,
    natural_order,
)

# Stata writes missing values as "." or ".a" to ".z", and missing text as "".
_BLANK = re.compile(r"(\.[a-z]?)?")
# Words for a missing value. Among numbers "none" is one too, but elsewhere it can be an answer.
_NO_ANSWER = {"na", "n/a", "nan", "null", "<na>", "#n/a"}
_NO_NUMBER = _NO_ANSWER | {"none"}
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T]\d.*)?")


#: The kinds whose values are floats.
NUMERIC = ("number", "integer", "bool", "decimal")

_ANSWERS = {"yes": 1, "y": 1, "true": 1, "1": 1, "no": 0, "n": 0, "false": 0, "0": 0}
# A count may miss a whole number by this share, and a share pass its limits by this much, as in
# single precision.
_ROUNDING = 1e-6


class Column(NamedTuple):
    """A cleaned column of the data.

    Attributes
    ----------
    kind : str
        ``"number"``, ``"integer"``, ``"bool"`` or ``"decimal"`` if the values are floats, with NaN
        where missing. Otherwise it is ``"label"`` or ``"date"``.
    fault : str or None
        The error to raise if the column is used as a regressor as it stands.
    given : Series or None
        The original values, if floats lose something: the text of numerals, or very large integers.
    """

    values: pd.Series
    kind: str
    fault: str | None = None
    given: pd.Series | None = None

    def take(self, keep: Array) -> Column:
        """The rows of a mask, on a fresh index."""
        if keep.all():
            return self._replace(values=_typed(self.values, self.kind))
        return self.at(np.flatnonzero(keep))

    def at(self, positions: Array) -> Column:
        """The rows at these positions, on a fresh index."""
        values = self.values.iloc[positions].reset_index(drop=True)
        given = None if self.given is None else self.given.iloc[positions].reset_index(drop=True)
        return self._replace(values=_typed(values, self.kind), given=given)

    @property
    def labels(self) -> pd.Series:
        """The values as names of groups, where "06" is not 6."""
        return self.values if self.given is None else self.given


def _typed(values: pd.Series, kind: str) -> pd.Series:
    """The values as True and False, if they were given so and have no gaps left."""
    if kind == "bool" and np.array_equal(x := values.to_numpy(), x != 0):
        return pd.Series(x != 0, values.index)
    return values


def clean(raw: pd.Series, name: str) -> Column:
    """Read a column as numbers where that is its only meaning, and otherwise as labels."""
    dtype = raw.dtype
    raw = raw.reset_index(drop=True)
    if isinstance(dtype, pd.CategoricalDtype):
        return Column(_clean_categories(raw), "label")
    if str(dtype).startswith("dictionary<"):
        values = raw.array.__arrow_array__().to_pandas()
        if not values.cat.ordered:
            # The order of such an Arrow dictionary has no meaning.
            values = values.cat.reorder_categories(natural_order(values.cat.categories.tolist()))
        return Column(_clean_categories(values), "label")
    if types.is_complex_dtype(dtype):
        raise ValueError(f"{name!r} holds complex numbers. Use its real part.")
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        numbers = pd.Series(raw.to_numpy(dtype=float, na_value=np.nan))
        if types.is_bool_dtype(dtype):
            return Column(numbers, "bool")
        if not types.is_integer_dtype(dtype):
            return Column(numbers, "number")
        is_large = numbers.abs().max() >= EXACT_INTEGERS
        given = raw.astype(object).where(raw.notna(), None) if is_large else None
        return Column(numbers, "integer", given=given)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Column(raw, "date", date_fault(name))
    return _clean_objects(raw, name)


def _clean_objects(raw: pd.Series, name: str) -> Column:
    """A column of text or other objects, which is read by its distinct values."""
    try:
        codes, distinct = _factorize(raw.astype(object))
    except TypeError:
        raise ValueError(
            f"{name!r} holds lists or other containers. Give one value per row."
        ) from None
    values = [_tidy(value) for value in distinct]
    present = [value for value in values if value is not None]
    if any(isinstance(value, datetime.date | datetime.timedelta) for value in present):
        return Column(raw, "date", date_fault(name))
    numbers, fault = _numbers(values, np.bincount(codes[codes >= 0], minlength=len(values)), name)
    if numbers is None:
        return Column(at_codes(values, codes), "label", fault)

    kind = "number"
    if present and all(isinstance(value, bool | np.bool_) for value in present):
        kind = "bool"
    elif present and all(isinstance(value, int | np.integer | np.bool_) for value in present):
        kind = "integer"
    is_large = kind == "integer" and np.nanmax(np.abs(numbers)) >= EXACT_INTEGERS
    given = None
    if is_large or any(map(is_numeral, present)):
        pairs = zip(values, numbers, strict=True)
        given = at_codes([None if np.isnan(number) else value for value, number in pairs], codes)
    return Column(pd.Series(np.append(numbers, np.nan)[codes]), kind, given=given)


def _factorize(values: pd.Series) -> tuple[Array, Any]:
    """Each row's code, which is -1 at a gap, and the distinct values."""
    try:
        return pd.factorize(values)
    except TypeError:
        # Stata's missing objects cannot be hashed.
        return pd.factorize(values.mask([isinstance(v, StataMissingValue) for v in values]))


def _numbers(values: list[Any], counts: Array, name: str) -> tuple[Array | None, str | None]:
    """A column's distinct values as floats, or else ``None``; and the column's fault, if any.

    ``counts`` has the number of rows with each value. Labels have no fault. Text has one if it
    looks like numbers or dates, but cannot be read as numbers without a guess.
    """
    numbers = np.full(len(values), np.nan)
    words = {}
    for k, value in enumerate(values):
        if isinstance(value, str):
            if value.lower() not in _NO_NUMBER:
                words[k] = value.replace("\N{MINUS SIGN}", "-")
        elif value is not None:
            try:
                numbers[k] = float(value)
            except (TypeError, ValueError):
                return None, None

    not_plain = [word for word in words.values() if not PLAIN.fullmatch(word)]
    commas_group = all(COMMA_GROUPS.fullmatch(word) for word in not_plain)
    commas_are_points = bool(not_plain) and all(map(COMMA_DECIMAL.fullmatch, words.values()))
    if commas_group and commas_are_points:
        return None, (
            f"{name!r} holds text such as {listing(not_plain)}, where the comma could mark "
            "thousands or decimals. Convert it to numbers, for example with read_csv's thousands= "
            "or decimal=."
        )
    if commas_group or commas_are_points:
        marks = str.maketrans({".": None, ",": "."} if commas_are_points else {",": None})
        for k, word in words.items():
            numbers[k] = float(word.translate(marks))
        return numbers, None
    if all(map(_DATE.fullmatch, words.values())):
        return None, date_fault(name)

    text = [
        k for k, word in words.items() if not (PLAIN.fullmatch(word) or DECORATED.fullmatch(word))
    ]
    n_numeric = len(words) - len(text) + int(np.isfinite(numbers).sum())
    is_mostly_numeric = counts[text].sum() < counts.sum() / 2 or n_numeric > 2 * len(text)
    if not n_numeric or not is_mostly_numeric:
        return None, None
    shown = listing([words[k] for k in text] or not_plain)
    return None, (
        f"{name!r} looks numeric but holds text such as {shown}. Convert it with pd.to_numeric, or "
        "mark it as categories with C() or .astype('category')."
    )


def _clean_categories(raw: pd.Series) -> pd.Series:
    """A Categorical whose categories are cleaned of stray spaces and of marks for missing."""
    before = raw.cat.categories.tolist()
    values = [_tidy(value) for value in before]
    words = [value for value in values if isinstance(value, str) and not is_numeral(value)]
    has_numbers = len(words) < sum(value is not None for value in values)
    if has_numbers and all(word.lower() in _NO_ANSWER for word in words):
        values = [None if value in words else value for value in values]
    if values == before:
        return raw
    codes, categories = pd.factorize(pd.Series(values, dtype=object))
    codes = np.append(codes, -1)[raw.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories.tolist(), raw.cat.ordered))


def _tidy(value: Any) -> Any:
    """The value without stray spaces, or ``None`` if it is one of Stata's marks for missing."""
    value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    if isinstance(value, str):
        return None if _BLANK.fullmatch(value.strip()) else value.strip()
    return None if isinstance(value, StataMissingValue) else value


def at_codes(distinct: list[Any], codes: Array) -> pd.Series:
    """The distinct values at each row's code, with ``None`` for the code -1."""
    labels = np.empty(len(distinct) + 1, dtype=object)
    labels[:-1] = pd.Series(distinct, dtype=object).to_numpy()
    return pd.Series(labels[codes], dtype=object)


def date_fault(name: str) -> str:
    """The message for a date used as a regressor."""
    return (
        f"{name!r} holds dates or durations, which cannot be a regressor. Convert it to a number, "
        "for example with .dt.year or (dates - dates.min()).dt.days after pd.to_datetime."
    )


def clean_numbers(raw: Any, name: str) -> Array:
    """A column that has to be numeric, with NaN where it is missing."""
    if isinstance(raw, pd.Series) and isinstance(raw.dtype, np.dtype) and raw.dtype.kind in "biuf":
        return raw.to_numpy().astype(float)
    column = clean(_without_categories(as_series(raw, name)), name)
    if column.kind in ("label", "date"):
        found = listing(column.values.dropna().unique())
        raise ValueError(
            column.fault or f"{name!r} must be numeric, but holds {found}. Convert it to numbers."
        )
    return column.values.to_numpy()


def _without_categories(raw: pd.Series) -> pd.Series:
    return raw.astype(object) if str(raw.dtype).startswith(("category", "dictionary<")) else raw


def as_decimals(values: pd.Series) -> pd.Series:
    """Floats from single precision, rounded to the decimals that they print as, such as 0.1."""
    codes, found = pd.factorize(values)
    short = np.array([float(f"{value:.6g}") for value in found])
    with np.errstate(over="ignore"):
        found = np.where(short.astype(np.float32) == found, short, found)
    return pd.Series(np.append(found, np.nan)[codes], values.index)


def is_single(values: pd.Series) -> bool:
    """Whether a column is in single precision, as Stata's floats are."""
    return str(values.dtype) in ("float32", "Float32", "float[pyarrow]")


def with_wide_integers(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its small and unsigned integers in 64 bits, where arithmetic cannot wrap."""
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if types.is_integer_dtype(dtype) and dtype.itemsize < 8:
            wide = "int64" if isinstance(dtype, np.dtype) else "Int64"
            frame.isetitem(position, frame.iloc[:, position].astype(wide))
    return frame


def clean_outcome(raw: pd.Series, name: str) -> tuple[Array, str | None]:
    """An outcome as floats with NaN where missing, and the word that stands for 1, if any.

    The column may hold numbers, True and False, or yes and no.
    """
    raw = _without_categories(raw)
    column = clean(raw, name)
    if column.kind in NUMERIC:
        y = column.values.to_numpy()
        _check_zeros_are_not_gaps(raw, y, name)
        return y, None
    words = {value: str(value).lower() for value in column.values.dropna().unique()}
    codes = _ANSWERS | dict.fromkeys(_NO_ANSWER, np.nan)
    if column.kind != "label" or not all(word in codes for word in words.values()):
        found = list(words)
        if found and all(word.endswith("%") for word in words.values()):
            advice = "Convert these percentages to numbers, and divide by 100."
        else:
            advice = f"Recode it, for example as I({name} == {listing(found[-1:])}) in a formula."
        raise _bad_outcome(name, found, advice)
    y = column.values.map({value: codes[word] for value, word in words.items()})
    positive = sorted({word for word in words.values() if codes[word] == 1})
    return y.to_numpy(dtype=float, na_value=np.nan), "/".join(positive) or None


def _check_zeros_are_not_gaps(raw: pd.Series, y: Array, name: str) -> None:
    """Refuse a count without zeros in which the word "none" would be read as missing."""
    if (y == 0).any() or (y > np.floor(y)).any():
        return
    words = raw[np.isnan(y)].dropna().map(_tidy)
    if nones := [word for word in words if isinstance(word, str) and word.lower() == "none"]:
        raise ValueError(
            f"The outcome {name!r} has no 0, but has {nones[0]!r}, which could mean zero or "
            "missing. Replace that with 0 or with NaN."
        )


def checked_shares(y: Array, name: str) -> Array:
    """Values from 0 to 1, which they may pass by rounding. Others get advice that suits them."""
    if y.min() >= -_ROUNDING and y.max() <= 1 + _ROUNDING:
        return y.clip(0, 1)
    found = [int(value) if value.is_integer() else value for value in np.unique(y).tolist()]
    example = f"== {listing(found[-1:])}" if len(found) <= 3 else "> 0"
    how = f"for example as I({name} {example}) in a formula."
    advice = f"Recode it, {how}"
    if y.min() >= 0 and (len(found) > 2 or y.max() == 100):
        if not np.any(y % 1):
            advice = f"{GROUPED} Otherwise recode it, {how}"
        if y.max() <= 100:
            advice = f"If these are percentages, divide by 100, as in I({name} / 100). {advice}"
    raise _bad_outcome(name, found, advice, f", from {y.min():g} to {y.max():g}")


def check_answers(y: Array, name: str) -> None:
    """Refuse anything but 0, 1 and NaN."""
    other = y[(y != 0) & (y != 1) & ~np.isnan(y)]
    if len(other):
        raise ValueError(
            f"With two answers, {name!r} must be 0/1, True/False or yes/no, but has the values "
            f"{listing(np.unique(other))}. Give each person a row, or pass freq_weights."
        )


def checked_successes(successes: Array, trials: Array, name: str) -> Array:
    """Counts of successes, which must be whole numbers from zero to their trials."""
    with np.errstate(invalid="ignore"):
        whole = np.rint(successes)
        is_fraction = np.abs(successes - whole) > _ROUNDING * np.maximum(np.abs(whole), 1)
    if is_fraction.any():
        raise ValueError(
            f"With trials=, the outcome {name!r} must count the successes, but is not a whole "
            f"number in {is_fraction.sum()} rows. For shares, pass the sizes of the groups as "
            "weights=."
        )
    is_impossible = (whole < 0) | (whole > trials)
    if is_impossible.any():
        first = is_impossible.argmax()
        raise ValueError(
            f"The successes {name!r} must lie between 0 and the trials. In {is_impossible.sum()} "
            f"rows they do not, such as {whole[first]:g} out of {trials[first]:g}."
        )
    return whole


def _bad_outcome(name: str, found: list[object], advice: str, span: str = "") -> ValueError:
    """The error for an outcome with other values. ``span`` is shown if they are many."""
    return ValueError(
        f"The outcome {name!r} must be 0/1, True/False, yes/no or a share from 0 to 1, but has the "
        f"values {listing(found)}{span if len(found) > 6 else ''}. {advice}"
    )
