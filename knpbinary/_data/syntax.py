"""The text of a formula: its parts, its terms and the names that they use."""

from __future__ import annotations

import ast
import re
import types
from dataclasses import dataclass
from typing import Any

import patsy

Term = tuple[str, ...]
_STRING = re.compile(r"""("(\\.|[^"\\])*"|'(\\.|[^'\\])*')""")


@dataclass(frozen=True)
class Terms:
    """The outcome and the terms of both parts, each a product of factors, in the order written."""

    outcome: str
    linear: list[Term]
    nonparametric: list[Term]

    @property
    def codes(self) -> list[str]:
        """The distinct factors of the regressors."""
        return list(
            dict.fromkeys(code for term in self.linear + self.nonparametric for code in term)
        )


def parse(formula: str) -> Terms:
    """Split ``y ~ linear | nonparametric``; patsy alone would read the bar as an operator."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    outline = _top_level(formula)
    if outline.count("~") != 1:
        raise ValueError(
            f"Write the formula as 'y ~ v + z | w1 + w2', with one '~': got {formula!r}."
        )
    if outline.count("|") > 1:
        raise ValueError(
            "The formula has more than one '|'. Write 'y ~ linear terms | nonparametric terms', "
            "and join the terms within a part with '+'."
        )
    if power := re.search(r"(\w+)\s*\*\*\s*(\d+)", outline):
        raise ValueError(f"In a formula, {power[0]} is not a power. Write I({power[0]}).")
    tilde, bar = outline.index("~"), (outline + "|").index("|")
    if bar < tilde:
        raise ValueError("The '|' is left of the '~'. For an outcome of 'a or b', write I(a | b).")
    outcome = _terms(formula[:tilde])
    if len(outcome) != 1 or len(outcome[0]) != 1:
        raise ValueError(f"The formula needs exactly one outcome left of the '~': got {formula!r}.")
    if "|" in outline and not formula[bar + 1 :].strip():
        raise ValueError("Nothing follows the '|'. Add the nonparametric terms, or remove it.")
    return Terms(outcome[0][0], _terms(formula[tilde + 1 : bar]), _terms(formula[bar + 1 :]))


def _top_level(formula: str) -> str:
    """The formula with everything inside quotes or brackets blanked out."""
    depth, out = 0, []
    for char in _STRING.sub(lambda match: "#" * len(match[0]), formula):
        depth += char in "([{"
        out.append("#" if depth else char)
        depth -= char in ")]}"
    return "".join(out)


def _terms(text: str) -> list[Term]:
    try:
        terms = patsy.ModelDesc.from_formula(" ".join(text.splitlines())).rhs_termlist
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be read: {error}") from None
    return [tuple(factor.code for factor in term.factors) for term in terms if term.factors]


def tree(code: str) -> ast.expr:
    """The syntax tree of a factor."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f'The term {code!r} cannot be read. Write a name with spaces or symbols as Q("name"), '
            "and join terms with '+'."
        ) from None


def _quoted(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def quote(name: str) -> str:
    """The factor that looks up any column name."""
    return f"Q({name!r})"


def bare_name(code: str) -> str | None:
    """The column that a factor is, if it does nothing but look one up."""
    node = tree(code)
    return node.id if isinstance(node, ast.Name) else _quoted(node)


def names(code: str) -> tuple[list[str], list[str]]:
    """The names that a factor reads as values, and those that it calls."""
    nodes = list(ast.walk(tree(code)))
    for node in nodes:
        match node:
            case ast.BinOp(left=base, op=ast.BitXor(), right=ast.Constant(value=power)):
                raise ValueError(
                    f"In the term {code!r}, '^' is not a power. "
                    f"Write I({ast.unparse(base)}**{power!r})."
                )
    called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    read = [n.id if isinstance(n, ast.Name) and n not in called else _quoted(n) for n in nodes]
    values = [name for name in dict.fromkeys(read) if name is not None and name not in bound]
    return values, [node.id for node in called]


def is_data(value: Any) -> bool:
    """Whether an object that a formula names is a value, and not a function or a module."""
    return not (value is None or callable(value) or isinstance(value, types.ModuleType))
