"""A statsmodels summary whose names stay text in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\\": r"\textbackslash{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"}
)


@dataclass(frozen=True)
class Table:
    """Rows of text. Labels are in the first column, or without a ``header`` in every other."""

    rows: list[list[str]]
    header: list[str] | None = None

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
                " " * gap + (cell.ljust if align == "l" else cell.rjust)(size)
                for cell, size, gap, align in zip(line, sizes, gaps, self.aligns, strict=True)
            ).rstrip()
            for line in self.lines
        ]
        return out if self.header is None else [out[0], "-" * width, *out[1:]]


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, unless they would hide the value or run long."""
    if np.isnan(value):
        return "-"
    if value and not 10.0 ** (1 - digits) <= abs(value) < 1e5:
        return f"{value:.3g}"
    return f"{value:.{digits}f}"


def pairs_table(left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]) -> Table:
    """Two columns of labelled values."""
    return Table([[*a, *b] for a, b in zip(left, right, strict=True)])


def estimates_table(frame: pd.DataFrame, title: str, alpha: float) -> Table:
    """A frame of estimate, standard error, z, p-value and bounds in statsmodels' layout."""
    header = ["", title, "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [str(name), number(value), number(se), f"{z:.3f}", f"{p:.3f}", number(low), number(high)]
        for name, value, se, z, p, low, high in frame.itertuples()
    ]
    return Table(rows, header)


class Report(Summary):
    """A title, tables and notes."""

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._title, self._parts, self._notes = (
            title,
            [table for table in tables if table.rows],
            notes,
        )
        self.tables = [SimpleTable(table.lines) for table in self._parts]
        self.extra_txt = "\n".join(notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Append notes."""
        self._notes = [*self._notes, *etext]
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        """The report as plain text."""
        width = max(len(line) for table in self._parts for line in table.text(WIDTH))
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
        out = []
        for table in self._parts:
            out.append('<table class="simpletable">')
            if table is self._parts[0]:
                out.append(f"<caption>{html.escape(self._title)}</caption>")
            for line in table.lines:
                tags = [
                    "th" if line is table.header or align == "l" else "td" for align in table.aligns
                ]
                cells = (
                    f"<{tag}>{html.escape(cell)}</{tag}>"
                    for tag, cell in zip(tags, line, strict=True)
                )
                out.append(f"<tr>{''.join(cells)}</tr>")
            out.append("</table>")
        return "\n".join(out + [f"<p>{html.escape(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        """The report as LaTeX, which needs the booktabs package."""
        out = [r"\begin{center}", rf"\textbf{{{self._title.translate(_LATEX)}}}", ""]
        for table in self._parts:
            lines = [
                " & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in table.lines
            ]
            if table.header is not None:
                lines.insert(1, r"\midrule")
            out += [rf"\begin{{tabular}}{{{table.aligns}}}", r"\toprule", *lines, r"\bottomrule"]
            out += [r"\end{tabular}", ""]
        return "\n".join(
            [*out, r"\end{center}", "\n\n".join(n.translate(_LATEX) for n in self._notes)]
        )

    def as_csv(self) -> str:
        """The report as comma-separated values."""
        out = io.StringIO()
        rows = [line for table in self._parts for line in (*table.lines, [])]
        csv.writer(out, lineterminator="\n").writerows(
            [[self._title], *rows, *([n] for n in self._notes)]
        )
        return out.getvalue()
