"""Tables of text, and a statsmodels summary whose names stay text in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"-?(\d+\.?\d*(e[+-]\d+)?|inf)")
LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\\": r"\textbackslash{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"}
    # At the start of a row, a bare star would join the row end before it.
    | {"*": "{*}"}
)
_MINUS = re.compile(r"((?<![\w.\]})])|(?<=\de))-(?=\.?\d|inf\b)|(?<= )-(?= )")
# Rows show this many decimals, or more until the standard error has two digits, up to a limit.
_DECIMALS = 4
_MAX_DECIMALS = 7
# An interval is marked if one side is this many times as long as the other.
_UNEVEN = 1.2
#: The mark of such an interval.
LOPSIDED = "lopsided"


def _latex(text: str) -> str:
    return _MINUS.sub("\N{MINUS SIGN}", text).translate(LATEX).replace("\N{MINUS SIGN}", "$-$")


@dataclass(frozen=True)
class Table:
    """Rows of text. Labels are in the first column, or without a ``header`` in every other.

    A ``title`` says what the numbers are, and in which units.
    """

    rows: list[list[str]]
    header: list[str] | None = None
    title: str | None = None

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows."""
        return self.rows if self.header is None else [self.header, *self.rows]

    @property
    def aligns(self) -> str:
        """``l`` or ``r`` for each column."""
        count = len(self.lines[0])
        return "lr" * (count // 2) if self.header is None else "l" + "r" * (count - 1)

    def text(self, width: int) -> list[str]:
        """The lines, with the spare width shared between the columns."""
        sizes = [max(map(len, column)) for column in zip(*self.lines, strict=True)]
        gaps = [0] + [2] * (len(sizes) - 1)
        right = [j for j, align in enumerate(self.aligns) if align == "r"]
        for k in range(width - sum(sizes) - sum(gaps)):
            sizes[right[k % len(right)]] += 1
        out = [
            "".join(
                " " * gap + (text.ljust if align == "l" else text.rjust)(size)
                for text, size, gap, align in zip(line, sizes, gaps, self.aligns, strict=True)
            ).rstrip()
            for line in self.lines
        ]
        if self.header is not None:
            out.insert(1, "-" * width)
        return textwrap.wrap(self.title or "", max(width, WIDTH)) + out

    def html(self, caption: str | None = None) -> str:
        """The table as HTML."""
        out = ['<table class="simpletable">']
        if caption := caption or self.title:
            out.append(f"<caption>{html.escape(caption)}</caption>")
        for line in self.lines:
            tags = ["th" if line is self.header or align == "l" else "td" for align in self.aligns]
            cells = (
                f"<{tag}>{html.escape(text)}</{tag}>" for tag, text in zip(tags, line, strict=True)
            )
            out.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*out, "</table>"])

    def latex(self) -> str:
        """The table as LaTeX, which needs the booktabs package."""
        lines = [" & ".join(map(_latex, line)) + r" \\" for line in self.lines]
        if self.header is not None:
            lines.insert(1, r"\midrule")
        top = [rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule"]
        if self.title:
            top.append(rf"\multicolumn{{{len(self.aligns)}}}{{l}}{{{_latex(self.title)}}} \\")
        bottom = [r"\bottomrule", r"\end{tabular}"]
        return "\n".join(top + lines + bottom)


def _csv(rows: list[list[str]]) -> str:
    """Comma-separated values in which no text can be taken for a spreadsheet's formula."""
    out = io.StringIO()
    safe = [
        ["'" + c if c.startswith(_FORMULA) and not _NUMBER.fullmatch(c) else c for c in row]
        for row in rows
    ]
    csv.writer(out, lineterminator="\n").writerows(safe)
    return out.getvalue()


class _SingleTable(SimpleTable):
    """One table of a report, which escapes its text as the whole report does."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.lines)
        self._table = table

    def as_html(self, **_: object) -> str:
        """The table as HTML."""
        return self._table.html()

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        """The table as LaTeX."""
        text = self._table.latex()
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **_: object) -> str:
        """The table as comma-separated values."""
        return _csv(self._table.lines)


class Report(Summary):
    """A title, tables and notes."""

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._title = title
        self._parts = [table for table in tables if table.rows]
        self._notes = notes
        self.tables = [_SingleTable(table) for table in self._parts]
        self.extra_txt = "\n".join(notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Append notes."""
        self._notes = [*self._notes, *etext]
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        """The report as plain text."""
        lengths = [len(line) for table in self._parts for line in table.text(WIDTH)]
        width = max(lengths, default=WIDTH)
        lines = [self._title.center(width).rstrip(), "=" * width]
        for table in self._parts:
            lines += [*table.text(width), "=" * width]
        for note in self._notes:
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """The report as HTML."""
        out = [table.html(None if k else self._title) for k, table in enumerate(self._parts)]
        return "\n".join(out + [f"<p>{html.escape(note)}</p>" for note in self._notes])

    def _repr_html_(self) -> str:
        return in_notebook(self.as_html())

    def as_latex(self) -> str:
        """The report as LaTeX, which needs the booktabs package."""
        out = [r"\begin{center}", rf"\textbf{{{_latex(self._title)}}}", ""]
        for table in self._parts:
            out += [table.latex(), ""]
        return "\n".join([*out, r"\end{center}", "\n\n".join(map(_latex, self._notes))])

    def as_csv(self) -> str:
        """The report as comma-separated values."""
        rows: list[list[str]] = []
        for table in self._parts:
            rows += [[table.title]] if table.title else []
            rows += [*table.lines, []]
        return _csv([[self._title], *rows, *([note] for note in self._notes)])


class Displayed:
    """An object that shows itself as its report, in a terminal and in a notebook."""

    def _display(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._display().as_text()

    def _repr_html_(self) -> str:
        return self._display()._repr_html_()


def in_notebook(markup: str) -> str:
    """HTML in which a notebook will not read the text between two dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def cell(value: float, spec: str) -> str:
    """A number in a format, or a blank where there is none."""
    return "" if np.isnan(value) else format(value, spec)


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, unless they would hide the value or run long."""
    if np.isnan(value):
        return ""
    if value and not 10.0 ** (1 - digits) <= abs(value) < 1e5:
        return f"{value:.3g}"
    return f"{value:.{digits}f}"


def level(alpha: float) -> str:
    """The confidence level in words, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def row_format(values: ArrayLike, errors: ArrayLike = ()) -> Callable[[float], str]:
    """One format for a row of numbers, which shows two digits of the least of the ``errors``."""
    values, errors = (np.abs(np.asarray(x, dtype=float)) for x in (values, errors))
    largest = values[np.isfinite(values)].max(initial=0) or 1.0
    least = errors[errors > 1e-9 * largest].min(initial=largest)
    size = int(np.floor(np.log10(largest)))
    needed = 1 - int(np.floor(np.log10(least)))
    decimals = max(min(_DECIMALS, 6 - size), needed, 0)
    spec = ".2e" if decimals > _MAX_DECIMALS or size > 8 else f".{decimals}f"
    return lambda value: cell(value, spec)


def folded(frame: pd.DataFrame, sets: Mapping[str, list[str]]) -> tuple[pd.DataFrame, list[str]]:
    """The frame without the rows in the sets, unless those are all, and a note on them."""
    hidden = frame.index.isin([label for labels in sets.values() for label in labels])
    if hidden.all() or not hidden.any():
        return frame, []
    counts = "; ".join(f"{len(labels)} for {name}" for name, labels in sets.items())
    return frame[~hidden], [f"Dummies not shown: {counts}. See summary(fold=False)."]


def estimates_table(
    frame: pd.DataFrame, title: str, alpha: float, use_t: bool, null: ArrayLike = 0.0
) -> Table:
    """A frame of estimate, standard error, z, p-value and bounds in statsmodels' layout.

    A further column may have a word to mark some rows, and any lopsided interval is marked too. The
    z of a marked row is left blank, as is any that is not the distance from the ``null`` in errors.
    """
    ratio = "t" if use_t else "z"
    header = ["", title, "std err", ratio, f"P>|{ratio}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = []
    nulls = np.broadcast_to(null, len(frame))
    for tested, (name, value, se, z, p, low, high, *given) in zip(
        nulls, frame.itertuples(), strict=True
    ):
        shorter, longer = sorted([value - low, high - value])
        mark = "".join(given) if np.isfinite(p) else ""
        if np.isinf(longer):
            mark = "unbounded"
        elif not mark and longer > _UNEVEN * shorter + 1e-12:
            mark = LOPSIDED
        is_plain = not mark and not abs(z * se - (value - tested)) > 1e-4 * se
        shown = row_format([value, se, low, high], [se])
        tests = [cell(z, ".3f") if is_plain else "", cell(p, ".3f")]
        rows.append([str(name), shown(value), shown(se), *tests, shown(low), shown(high), mark])
    if any(row[-1] for row in rows):
        return Table(rows, [*header, ""])
    return Table([row[:-1] for row in rows], header)
