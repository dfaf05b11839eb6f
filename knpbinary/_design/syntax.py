"""A model as the caller wrote it: a formula's parts, its terms and the names that they use."""

from __future__ import annotations

import ast
import keyword
import re
import types
from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, pairwise
from typing import Any, Literal

import patsy
from patsy.parse_formula import parse_formula

from knpbinary._base.messages import listing
from knpbinary._design.tables import GROUPED

#: A product of factors, as their codes.
FormulaTerm = tuple[str, ...]
INSTRUMENTS = "Instruments go in brackets, as in 'y ~ v + [x ~ z] | w'."
#: A term with one of these functions means to see missing values.
MISSING_AWARE = (
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "nan_to_num",
    "combine_first",
)
# patsy recurses once for each term of a sum, so a long one is cut into sums of this many.
_TERMS_PER_SUM = 50
_STRING = re.compile(r"""("(\\.|[^"\\])*"|'(\\.|[^'\\])*')""")


@dataclass(frozen=True)
class Terms:
    """The outcome and the terms of both parts, each a product of factors, in the order written.

    Some of those terms may be ``endogenous``, and then there are ``instruments``.
    """

    outcome: str
    linear: list[FormulaTerm]
    nonparametric: list[FormulaTerm]
    endogenous: list[FormulaTerm] = field(default_factory=list)
    instruments: list[FormulaTerm] = field(default_factory=list)

    @property
    def instrument_codes(self) -> list[str]:
        """The codes of the instruments' distinct factors."""
        return list(dict.fromkeys(code for term in self.instruments for code in term))

    @property
    def codes(self) -> list[str]:
        """The codes of the regressors' distinct factors."""
        return list(
            dict.fromkeys(code for term in self.linear + self.nonparametric for code in term)
        )


@dataclass(frozen=True)
class Recipe:
    """The model as the caller wrote it.

    Attributes
    ----------
    formula : str or None
        ``None`` for a model from arrays.
    environment : dict
        The caller's objects that the terms use.
    layout : list of list of str, or None
        For a model from arrays, the names of the columns of its two inputs.
    offset : str or bool
        The offset's column, or else whether there is an offset.
    follow_up : (str, str) or None
        The code of a second answer, and the column of its bid.
    control : str
        How first-stage residuals enter: ``"flexible"`` in g, or ``"linear"`` in z.
    binomial : bool
        Whether shares have the binomial's variance.
    weight_columns : dict
        The columns that were named as weights or trials, by argument.
    panel : str or None
        The column of the persons whose means are added.
    constraints : dict
        The shapes of g, by variable.
    former_special : str or None
        The variable that was v until ``relax()`` moved it into g.
    """

    formula: str | None
    terms: Terms
    environment: dict[str, Any]
    layout: list[list[str]] | None
    special: str | Literal[False] | None
    missing: str
    offset: str | bool = False
    follow_up: tuple[str, str] | None = None
    control: str = "flexible"
    has_trials: bool = False
    binomial: bool = False
    weight_columns: dict[str, str] = field(default_factory=dict)
    panel: str | None = None
    constraints: dict[str, tuple[str, ...]] = field(default_factory=dict)
    former_special: str | None = None

    def written(self) -> str:
        """A formula for the terms. With two answers, it has both and leaves out the bid."""
        terms = self.terms

        def text(part: list[FormulaTerm]) -> str:
            products = {term: ":".join(map(plainly, term)) for term in part}
            return " + ".join(
                f"[{product} ~ {text(terms.instruments)}]" if term in terms.endogenous else product
                for term, product in products.items()
            )

        outcome = plainly(terms.outcome)
        linear = terms.linear
        if self.follow_up is not None:
            second_answer, _ = self.follow_up
            outcome += f" + {plainly(second_answer)}"
            linear = linear[1:]
        without_g = f"{outcome} ~ {text(linear) or 1}"
        return f"{without_g} | {text(terms.nonparametric)}" if terms.nonparametric else without_g


def parse(formula: str) -> Terms:
    """Split ``y ~ linear | nonparametric``; patsy alone would read the bar as an operator."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    formula, endogenous, instruments = _unbracketed(formula)
    outline = _top_level(formula)
    if outline.count("~") != 1:
        hint = f" {INSTRUMENTS}" if "~" in outline else ""
        raise ValueError(
            f"Write the formula as 'y ~ v + z | w1 + w2', with one '~': got {formula!r}.{hint}"
        )
    if outline.count("|") > 1:
        raise ValueError(
            "The formula has more than one '|'. Write 'y ~ linear terms | nonparametric terms', "
            f"and join the terms within a part with '+'. {INSTRUMENTS}"
        )
    tilde = outline.index("~")
    bar = (outline + "|").index("|")
    if bar < tilde:
        raise ValueError("The '|' is left of the '~'. For an outcome of 'a or b', write I(a | b).")
    outcome = _terms(formula[:tilde])
    if len(outcome) != 1 or len(outcome[0]) != 1 or outcome[0][0].startswith("cbind("):
        raise ValueError(
            f"The formula needs exactly one outcome left of the '~': got {formula!r}. {GROUPED}"
        )
    if (inner := category_of(outcome[0][0])) and not bare_name(outcome[0][0]):
        raise ValueError(f"Write the outcome as {inner}, without C().")
    if "|" in outline and not formula[bar + 1 :].strip():
        raise ValueError("Nothing follows the '|'. Add the nonparametric terms, or remove it.")
    linear = _terms(formula[tilde + 1 : bar])
    curved = _terms(formula[bar + 1 :])
    if absent := [spelt(term) for term in endogenous if term not in linear + curved]:
        raise ValueError(f"The endogenous {listing(absent)} must be a term of its own, after '~'.")
    return Terms(outcome[0][0], linear, curved, endogenous, instruments)


def two_outcomes(formula: str) -> tuple[str, str]:
    """Split ``yes1 + yes2 ~ ...`` into the formula ``yes1 ~ ...`` and the code ``yes2``."""
    tilde = _top_level(formula).find("~") if isinstance(formula, str) else -1
    match _terms(formula[:tilde]) if tilde >= 0 else []:
        case [(first,), (second,)]:
            return f"{first} {formula[tilde:]}", second
    raise ValueError(f"Write the formula as 'yes1 + yes2 ~ z | w': got {formula!r}.")


def _unbracketed(formula: str) -> tuple[str, list[FormulaTerm], list[FormulaTerm]]:
    """The formula with each ``[x ~ z]`` as ``(x)``, the terms of every x, and those of every z."""
    endogenous = list[FormulaTerm]()
    instruments = list[FormulaTerm]()
    for match in reversed(list(re.finditer(r"(?:^|(?<=[~|+*:]))\s*(#+)", _top_level(formula)))):
        start, end = match.span(1)
        if formula[start] == "[" and formula[end - 1] == "]":
            inner = formula[start + 1 : end - 1]
            left, *right = _top_level(inner).split("~")
            own = _terms(inner[: len(left)])
            if len(right) != 1 or not own or "|" in left + right[0]:
                raise ValueError(f"Write brackets as [endogenous ~ instruments]: got [{inner}].")
            if not (given := _terms(inner[len(left) + 1 :])):
                raise ValueError(f"There are too few instruments: [{inner}] names none.")
            formula = f"{formula[:start]}({inner[: len(left)]}){formula[end:]}"
            endogenous = own + endogenous
            instruments = given + instruments
    return formula, list(dict.fromkeys(endogenous)), list(dict.fromkeys(instruments))


def _top_level(formula: str) -> str:
    """The formula with every character in quotes or brackets, and those marks, replaced by #."""
    depth = 0
    out = []
    for char in _STRING.sub(lambda match: "#" * len(match[0]), formula):
        depth += char in "([{"
        out.append("#" if depth else char)
        depth -= char in ")]}"
    return "".join(out)


def _terms(text: str) -> list[FormulaTerm]:
    """The terms on one side of a ``~`` or ``|``, once checked for common mistakes."""
    text = _regrouped(" ".join(text.splitlines()))
    if re.search(r"(^|\+)\s*\(\s*[\w.]+[\w.\s+]*[=~](?!=)", _STRING.sub("", text)):
        raise ValueError(f"The formula cannot be read at {text.strip()!r}. {INSTRUMENTS}")
    try:
        terms = _expanded(text)
        _check_operators(parse_formula(text))
    except patsy.PatsyError as error:
        raise ValueError(
            f"The formula cannot be read: {error}\nArithmetic goes inside I(), as in I(x / 100) "
            "or I((x - 40)**2)."
        ) from None
    except RecursionError:
        raise ValueError("The formula is nested too deeply. Write it as a plain sum.") from None
    for code in {code for term in terms for code in term}:
        match tree(code):
            case ast.BinOp(op=ast.BitOr()):
                raise ValueError(
                    f"({code}) looks like a random effect, which this model does not have. Use "
                    f"cluster= or C() for groups, or I({code}) for a logical '|'."
                )
    return terms


def _regrouped(text: str) -> str:
    """The same terms, with a long sum written as a sum of shorter ones."""
    cuts = [-1, *(match.start() for match in re.finditer(r"\+", _top_level(text))), len(text)]
    pieces = [text[start + 1 : stop] for start, stop in pairwise(cuts)]
    if len(pieces) <= _TERMS_PER_SUM:
        return text
    sums = []
    for subtracts, run in groupby(pieces, key=lambda piece: "-" in _top_level(piece)):
        same = list(run)
        if subtracts:
            sums += same
            continue
        for start in range(0, len(same), _TERMS_PER_SUM):
            sums.append(f"({'+'.join(same[start : start + _TERMS_PER_SUM])})")
    return " + ".join(sums)


def _expanded(text: str) -> list[FormulaTerm]:
    """The terms into which patsy expands the text, without the intercept."""
    terms = patsy.ModelDesc.from_formula(text).rhs_termlist
    return [tuple(factor.code for factor in term.factors) for term in terms if term.factors]


def _check_operators(node: Any) -> None:
    """Refuse the arithmetic that patsy would read as a formula's operator and silently drop."""
    for part in node.args:
        _check_operators(part)
    if node.type not in ("**", "*", ":", "-") or len(node.args) != 2:
        return
    whole = _node_text(node)
    before, after = map(_node_text, node.args)
    left = _expanded(before)
    right = [] if node.type == "**" else _expanded(after)
    shared = {code for term in left for code in term} & {code for term in right for code in term}
    if node.type == "-":
        if right and not set(map(frozenset, right)) & set(map(frozenset, left)):
            raise ValueError(
                f"In a formula, '-' removes a term, and {after!r} is not there to remove. "
                "For a difference, write it as I(a - b)."
            )
    elif (node.type == "**" and len(left) == 1) or (shared and 1 in (len(left), len(right))):
        raise ValueError(
            f"In a formula, {whole} is not a power. Write I({whole.replace(':', '*')})."
        )


def _node_text(node: Any) -> str:
    """A part of patsy's parse tree as text."""
    if not node.args:
        return str(node.token.extra)
    parts = [f"({_node_text(part)})" if part.args else _node_text(part) for part in node.args]
    operator = f" {node.type} " if node.type in "+-" else node.type
    return operator.join(parts) if len(parts) > 1 else node.type + parts[0]


@lru_cache(maxsize=4096)
def tree(code: str) -> ast.expr:
    """The syntax tree of a factor, which callers share and must not change."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f'The term {code!r} cannot be read. Write a name with spaces or symbols as Q("name"), '
            "and join terms with '+'."
        ) from None


def looks_up(node: ast.AST) -> str | None:
    """The name that a node looks up, if the node is just ``name`` or ``Q("name")``."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def bare_name(code: str) -> str | None:
    """The column's name if the code is just ``name`` or ``Q("name")``, and otherwise ``None``."""
    return looks_up(tree(code))


def category_of(code: str) -> str | None:
    """The column's name if the code is that column, alone or in ``C()``; otherwise ``None``."""
    match tree(code):
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            return bare_name(ast.unparse(first))
    return bare_name(code)


def called_name(call: ast.Call) -> str | None:
    """The name of the function or method that is called."""
    return getattr(call.func, "attr", getattr(call.func, "id", None))


def mentions(code: str, words: Collection[str]) -> bool:
    """Whether the code calls a function or method by one of these names."""
    return any(isinstance(n, ast.Call) and called_name(n) in words for n in ast.walk(tree(code)))


def compares(code: str) -> bool:
    """Whether the code tests a variable against given values."""
    tests = any(isinstance(node, ast.Compare) for node in ast.walk(tree(code)))
    return tests or mentions(
        code, ("isin", "between", "cut", "map", "eq", "ne", "gt", "ge", "lt", "le")
    )


@lru_cache(maxsize=4096)
def names(code: str) -> tuple[str, ...]:
    """The distinct names that a factor reads as values, except those that it binds itself."""
    nodes = list(ast.walk(tree(code)))
    for node in nodes:
        match node:
            case ast.BinOp(left=base, op=ast.BitXor(), right=ast.Constant(value=power)):
                raise ValueError(
                    f"In the term {code!r}, '^' is not a power. "
                    f"Write I({ast.unparse(base)}**{power!r})."
                )
    called = [n.func for n in nodes if isinstance(n, ast.Call)]
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    read = [looks_up(node) for node in nodes if not (isinstance(node, ast.Name) and node in called)]
    return tuple(name for name in dict.fromkeys(read) if name is not None and name not in bound)


def variables_in(codes: Iterable[str], columns: Container[str]) -> list[str]:
    """The ``columns`` that any of the factors read, each once and in the order of the factors."""
    return list(dict.fromkeys(name for code in codes for name in names(code) if name in columns))


def function_names(code: str) -> list[str]:
    """The plain names that a factor calls, such as ``bs`` but not ``np.log``."""
    called = (node.func for node in ast.walk(tree(code)) if isinstance(node, ast.Call))
    return [function.id for function in called if isinstance(function, ast.Name)]


def is_data(value: Any) -> bool:
    """Whether an object that a formula names is a value, and not a function or a module."""
    return not (value is None or callable(value) or isinstance(value, types.ModuleType))


def quote(name: str) -> str:
    """The code that looks up a column of any name: ``Q('name')``."""
    return f"Q({name!r})"


def plainly(code: str) -> str:
    """The code, with ``Q("name")`` written as ``name`` if that is valid Python."""
    name = bare_name(code) or ""
    return name if name.isidentifier() and not keyword.iskeyword(name) else code


def spelt(term: FormulaTerm) -> str:
    """A term as a message or a table names it."""
    return ":".join(bare_name(code) or code for code in term)


def restrictions(names: list[str], given: Any) -> tuple[Any, Any]:
    """R and q of the linear restrictions ``R @ params = q`` on the parameters with these names.

    patsy reads them, whichever formula engine statsmodels is set to.
    """
    try:
        found = patsy.DesignInfo(names).linear_constraint(given)
    except patsy.PatsyError as error:
        raise ValueError(
            f"The restriction cannot be read: {error}\nUse the names {listing(names, 20)}."
        ) from None
    return found.coefs, found.constants
