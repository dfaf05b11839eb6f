"""Running the code of a factor, and finding the parts of it that training must fix.

A part such as ``x.mean()`` or ``center(x)`` has to keep its training value at new rows. A
:class:`Memory` holds such parts, and the code is rewritten to read them from there. The rewriting
also makes ``&``, ``|``, ``~`` and sums mean the same for a 0/1 dummy as for True and False.

Throughout, ``names`` maps all that the code can look up to its value, and ``variables`` lists the
names that are columns of the data.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import inspect
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array
from knpbinary._design import syntax, transforms

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# The parts of these nodes use names that exist only inside, and so cannot be run on their own.
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)
# Besides numpy's ufuncs, these are known to work row by row. Anything else is probed.
_ELEMENTWISE = (
    abs,
    np.where,
    np.clip,
    np.round,
    *(_PATSY[name] for name in ("I", "C", "center", "standardize", "bs", "cr", "cc", "te")),
)
_ROUNDINGS = ("astype", "ceil", "floor", "int64", "rint", "round", "trunc")
_ELEMENTWISE_METHODS = ("abs", "astype", "between", "clip", "isin", "round")
_LOGICAL = {"BitAnd": operator.and_, "BitOr": operator.or_, "BitXor": operator.xor}


@dataclass(frozen=True)
class Memory:
    """What a factor keeps from training. Each entry's key is the text of a part of its code.

    Attributes
    ----------
    constants : dict
        The values of parts such as ``x.mean()``.
    transforms : dict
        The states of calls such as ``center(x)``. A rounding that changed no training row has the
        state ``{"idle": True}``, and is skipped.
    """

    constants: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, transforms.State] = field(default_factory=dict)


class Lost:
    """Stands in for an object of the caller's that was not kept. Any use raises ``message``."""

    def __init__(self, message: str) -> None:
        self.message = message

    def __call__(self, *args: Any, **keywords: Any) -> None:
        """Raise the error that says why the object is gone."""
        raise ValueError(self.message)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(self.__dict__.get("message", name))


def source(code: str, node: ast.AST) -> str:
    """The text of one part of the code."""
    return ast.get_source_segment(code, node) or ""


def run(code: str, names: Mapping[str, Any], memory: Memory) -> Any:
    """Evaluate the code, with the parts in ``memory`` fixed as they were in training."""
    scope = {
        **_PATSY,
        **names,
        "_logical": _logical,
        "_negation": _negation,
        "_countable": _countable,
        "_kept": list(memory.constants.values()),
        "_learnt": [partial(_apply, state) for state in memory.transforms.values()],
    }
    return eval(_compiled(code, tuple(memory.constants), tuple(memory.transforms)), scope)


def names_in_use(code: str, memory: Memory) -> set[str]:
    """The names that the code may still look up, plainly or in ``Q()``."""

    def collect(compiled: CodeType) -> set[str]:
        inner = (collect(part) for part in compiled.co_consts if isinstance(part, CodeType))
        return {*compiled.co_names, *(c for c in compiled.co_consts if isinstance(c, str))}.union(
            *inner
        )

    return collect(_compiled(code, tuple(memory.constants), tuple(memory.transforms)))


@lru_cache(maxsize=4096)
def _compiled(code: str, constants: tuple[str, ...], calls: tuple[str, ...]) -> CodeType:
    """Compile the code so that it reads a :class:`Memory` with these keys.

    The kth of the ``constants`` becomes ``_kept[k]``, and the kth of the ``calls`` goes through
    ``_learnt[k]``. Operators on dummies become calls too. :func:`run` supplies all these names.
    """

    def entry(table: str, k: int) -> ast.expr:
        return ast.Subscript(ast.Name(table, ast.Load()), ast.Constant(k), ast.Load())

    def call(function: str, *args: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(function, ast.Load()), list(args), [])

    class Rewrite(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            text = source(code, node) if isinstance(node, ast.expr) else None
            if text in constants:
                return entry("_kept", constants.index(text))
            self.generic_visit(node)
            match node:
                case ast.Call() if text in calls:
                    return ast.Call(
                        entry("_learnt", calls.index(text)), [node.func, *node.args], node.keywords
                    )
                case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor() as op):
                    return call("_logical", ast.Constant(type(op).__name__), node.left, node.right)
                case ast.UnaryOp(op=ast.Invert()):
                    return call("_negation", node.operand)
                case ast.BinOp(op=ast.Add() | ast.Sub()) if syntax.looks_up(node.left):
                    node.left = call("_countable", node.left)
            return node

    tree = ast.Expression(Rewrite().visit(copy.deepcopy(syntax.tree(code))))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _apply(state: transforms.State, function: Any, /, *args: Any, **keywords: Any) -> Any:
    """Call a transform with its state from training, or skip an idle rounding."""
    if state.get("idle") is True:
        owner = getattr(function, "__self__", None)
        unrounded = owner if isinstance(owner, pd.Series | np.ndarray) else args[0]
        return unrounded * 1.0
    return transforms.apply(function, state, *args, **keywords)


def _is_condition(value: Any) -> bool:
    return np.asarray(value).dtype == bool


def _condition(value: Any) -> Any:
    """An operand of ``&``, ``|`` or ``~``, with a 0/1 variable turned into True and False."""
    if _is_condition(value) or isinstance(value, set | frozenset | dict):
        return value
    if np.ndim(value) == 0 or not np.isin(value, (0, 1)).all():
        raise ValueError(
            "&, | and ~ need conditions or 0/1 variables. Put each comparison in parentheses, "
            "as in I((age > 40) & (male == 1))."
        )
    return value == 1


def _logical(name: str, left: Any, right: Any) -> Any:
    """``&``, ``|`` or ``^``. As in pandas, two 0/1 variables give a third, and not a condition."""
    result = _LOGICAL[name](_condition(left), _condition(right))
    numeric = np.ndim(result) and not (_is_condition(left) or _is_condition(right))
    return result * 1.0 if numeric else result


def _negation(value: Any) -> Any:
    """``~value`` for a condition or a 0/1 variable, where Python would give -1 or -2."""
    return ~value if _is_condition(value) else ~_condition(value) * 1.0


def _countable(value: Any) -> Any:
    """A variable for use in a sum: True and False become floats, as True + True is True."""
    return value * 1.0 if getattr(value, "dtype", None) == np.dtype(bool) else value


def is_elementwise(
    code: str, names: Mapping[str, Any], variables: Collection[str], memory: Memory
) -> bool:
    """Whether the code is built only from operations that are known to work row by row."""
    tables = [
        n
        for n, v in names.items()
        if n not in variables and isinstance(v, pd.DataFrame | pd.Series | Mapping)
    ]

    def visit(node: ast.expr) -> bool:
        if (text := source(code, node)) in memory.constants:
            return np.isscalar(memory.constants[text])
        if not _reads(code, node, variables):
            return not _reads(code, node, tables)
        return _works_by_row(code, node, names, variables) and all(map(visit, _parts(node)))

    return visit(syntax.tree(code))


def _works_by_row(
    code: str, node: ast.expr, names: Mapping[str, Any], variables: Collection[str]
) -> bool:
    """Whether the node is known to work row by row, given that its parts do."""
    match node:
        case ast.BinOp(op=op):
            return not isinstance(op, ast.MatMult)
        case ast.Name() | ast.UnaryOp() | ast.Compare():
            return True
        case ast.Call(func=ast.Attribute(value=owner, attr=method)) if _reads(
            code, owner, variables
        ):
            others = [part for part in _parts(node) if part is not owner]
            return method in _ELEMENTWISE_METHODS and not any(
                _reads(code, p, variables) for p in others
            )
        case ast.Call(func=ast.Name() | ast.Attribute() as called):
            function = run(source(code, called), names, Memory())
            if isinstance(function, np.ufunc):
                return function.signature is None
            return syntax.looks_up(node) is not None or any(function is f for f in _ELEMENTWISE)
    return False


def with_constants(
    code: str,
    names: Mapping[str, Any],
    variables: Collection[str],
    memory: Memory,
    size: int | None = None,
) -> Memory:
    """The memory, with the value of each largest part of the code that is the same for all rows.

    Those are the parts that read the caller's objects and no variable. With a ``size``, ``names``
    holds the variables at that many rows, and their statistics, such as ``x.mean()``, are kept too.
    """
    constants = dict(memory.constants)
    objects = [name for name, value in names.items() if syntax.is_data(value)]

    def visit(node: ast.expr) -> None:
        text = source(code, node)
        if text in constants:
            return
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            if not _reads(code, node, variables):
                if _reads(code, node, objects):
                    constants[text] = run(text, names, memory)
                return
            if size is not None and not _works_by_row(code, node, names, variables):
                value = run(text, names, memory)
                if _is_statistic(value, size):
                    constants[text] = value
                    return
        for part in _parts(node):
            visit(part)

    visit(syntax.tree(code))
    return Memory(constants, memory.transforms)


def _is_statistic(value: Any, size: int) -> bool:
    """Whether a value is a summary such as a mean: plain data, without ``size`` entries."""
    if isinstance(value, list | tuple):
        return len(value) != size and all(_is_statistic(item, size) for item in value)
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        return size not in value.shape
    return pd.api.types.is_scalar(value) or isinstance(value, dict)


def with_transforms(
    code: str, names: Mapping[str, Any], memory: Memory, counts: Array | None
) -> Memory:
    """The memory, with what each stateful transform learns from these rows, innermost first."""
    learnt = Memory(memory.constants, {})

    def visit(node: ast.expr) -> None:
        if source(code, node) in memory.constants:
            return
        for part in _parts(node):
            visit(part)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = names.get(node.func.id, _PATSY.get(node.func.id))
            if inspect.isfunction(function) and hasattr(function, "__patsy_stateful_transform__"):
                text = source(code, node)
                call = "_learn" + text.removeprefix(node.func.id)
                learner = {**names, "_learn": partial(transforms.learn, function, counts)}
                learnt.transforms[text] = run(call, learner, learnt)

    visit(syntax.tree(code))
    return learnt


def without_idle_rounding(code: str, names: Mapping[str, Any], memory: Memory) -> Memory:
    """The memory, set to skip each rounding that leaves these rows as they are.

    ``age.astype(int)`` on whole years is a cast, and should not turn age into a staircase.
    """
    idle = {}
    for node in ast.walk(syntax.tree(code)):
        if isinstance(node, ast.Call) and syntax.called_name(node) in _ROUNDINGS:
            text = source(code, node)
            skipping = Memory(memory.constants, memory.transforms | {text: {"idle": True}})
            with contextlib.suppress(Exception):
                if np.array_equal(run(text, names, memory), run(text, names, skipping)):
                    idle[text] = {"idle": True}
    return Memory(memory.constants, memory.transforms | idle)


def used_as_codes(
    code: str,
    environment: Mapping[str, Any],
    variables: Collection[str],
    is_code: Callable[[Any], bool],
) -> dict[str, bool]:
    """The variables that the code treats as labels, each with whether it converts them to text.

    Such a variable goes straight into ``C()``, has ``.str``, or meets a string for which
    ``is_code`` holds, as in ``state == "06"``.
    """
    found: dict[str, bool] = {}
    for node in ast.walk(syntax.tree(code)):
        if not isinstance(node, ast.Call | ast.Compare | ast.Attribute):
            continue
        parts = list(_parts(node))
        looked_up = [syntax.looks_up(part) for part in parts]
        texts = _texts_among(code, parts, environment, variables)
        to_text = "str" in texts or "str" in looked_up
        match node:
            case ast.Attribute(attr="str") | ast.Call(func=ast.Name(id="C")):
                is_coded = True
            case _:
                is_coded = to_text or "category" in texts or any(map(is_code, texts))
        for name in variables:
            if is_coded and name in looked_up:
                found[name] = found.get(name, False) or to_text
    return found


def _texts_among(
    code: str, parts: list[ast.expr], environment: Mapping[str, Any], variables: Collection[str]
) -> list[str]:
    """The strings that some parts of the code hold, as literals or in the caller's objects."""
    values: list[Any] = []
    for part in parts:
        if not _reads(code, part, variables):
            values += [node.value for node in ast.walk(part) if isinstance(node, ast.Constant)]
        given = environment.get(syntax.looks_up(part) or "")
        if isinstance(given, list | tuple | set | dict | np.ndarray | pd.Index):
            values.extend(given)
        else:
            values.append(given)
    return [value for value in values if isinstance(value, str)]


def _parts(node: ast.AST) -> Iterator[ast.expr]:
    """The expressions just below a node that have a value of their own."""
    if isinstance(node, _SCOPES):
        return
    for child in ast.iter_child_nodes(node):
        is_called = isinstance(node, ast.Call) and child is node.func
        is_fragment = is_called or isinstance(child, ast.Starred | ast.Slice)
        if isinstance(child, ast.expr) and not is_fragment:
            yield child
        else:
            yield from _parts(child)


def _reads(code: str, node: ast.expr, names: Collection[str]) -> bool:
    """Whether a part of the code reads any of the names."""
    return any(name in names for name in syntax.names(f"({source(code, node)})"))
