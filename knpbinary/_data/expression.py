"""Running the code of a factor, with the parts that were settled in training held fixed."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import patsy

from knpbinary._data import syntax, transforms

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# Their parts use names that exist only inside them, and so cannot be run on their own.
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)


@dataclass(frozen=True)
class Memory:
    """What a factor keeps from training, by the text of the part of its code that it stands for.

    Attributes
    ----------
    constants : dict
        The values of parts such as ``frame.x.mean()``.
    transforms : dict
        The states of calls such as ``center(x)``.
    """

    constants: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, transforms.State] = field(default_factory=dict)


class Lost:
    """Stands for an object of the caller's that is no longer at hand; using it is an error."""

    def __init__(self, message: str) -> None:
        self.message = message

    def __call__(self, *args: Any, **keywords: Any) -> None:
        """Refuse."""
        raise ValueError(self.message)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(self.__dict__.get("message", name))


def source(code: str, node: ast.AST) -> str:
    """The text of one part of the code."""
    return ast.get_source_segment(code, node) or ""


@lru_cache(maxsize=4096)
def _compiled(code: str, constants: tuple[str, ...], calls: tuple[str, ...]) -> CodeType:
    """The code, reading ``_kept[k]`` for a constant and calling ``_learnt[k]`` for a transform."""

    def entry(table: str, k: int) -> ast.expr:
        return ast.Subscript(ast.Name(table, ast.Load()), ast.Constant(k), ast.Load())

    class Rewrite(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            text = source(code, node) if isinstance(node, ast.expr) else None
            if text in constants:
                return entry("_kept", constants.index(text))
            self.generic_visit(node)
            if text in calls and isinstance(node, ast.Call):
                return ast.Call(
                    entry("_learnt", calls.index(text)), [node.func, *node.args], node.keywords
                )
            return node

    tree = ast.Expression(Rewrite().visit(syntax.tree(code)))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _apply(state: transforms.State, function: Any, /, *args: Any, **keywords: Any) -> Any:
    return transforms.apply(function, state, *args, **keywords)


def run(code: str, names: Mapping[str, Any], memory: Memory) -> Any:
    """The value of the code, given the caller's names and the data's."""
    scope = {
        **_PATSY,
        **names,
        "_kept": list(memory.constants.values()),
        "_learnt": [partial(_apply, state) for state in memory.transforms.values()],
    }
    return eval(_compiled(code, tuple(memory.constants), tuple(memory.transforms)), scope)


def _parts(node: ast.AST) -> Iterator[ast.expr]:
    """The expressions just below a node that have a value of their own."""
    for child in () if isinstance(node, _SCOPES) else ast.iter_child_nodes(node):
        called = isinstance(node, ast.Call) and child is node.func
        if isinstance(child, ast.expr) and not (
            called or isinstance(child, ast.Starred | ast.Slice)
        ):
            yield child
        else:
            yield from _parts(child)


def with_constants(
    code: str, environment: Mapping[str, Any], variables: Collection[str], memory: Memory
) -> Memory:
    """The memory, with the largest parts that read the caller's objects and no variable."""
    constants = dict(memory.constants)

    def visit(node: ast.expr) -> None:
        text = source(code, node)
        if text in constants:
            return
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            read = syntax.names(text)[0]
            if not set(read) & set(variables) and any(
                syntax.is_data(environment.get(n)) for n in read
            ):
                constants[text] = run(text, environment, memory)
                return
        for part in _parts(node):
            visit(part)

    visit(syntax.tree(code))
    return Memory(constants, memory.transforms)


def with_transforms(code: str, names: Mapping[str, Any], memory: Memory) -> Memory:
    """The memory, with what each stateful transform learns from these rows, innermost first."""
    learnt = Memory(memory.constants, {})

    def visit(node: ast.expr) -> None:
        if source(code, node) in memory.constants:
            return
        for part in _parts(node):
            visit(part)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = names.get(node.func.id, _PATSY.get(node.func.id))
            if transforms.is_stateful(function):
                text = source(code, node)
                call = "_learn" + text.removeprefix(node.func.id)
                learner = {**names, "_learn": partial(transforms.learn, function)}
                learnt.transforms[text] = run(call, learner, learnt)

    visit(syntax.tree(code))
    return learnt


def names_in_use(code: str, memory: Memory) -> set[str]:
    """The names that the code still looks up."""

    def collect(compiled: CodeType) -> set[str]:
        inner = (collect(part) for part in compiled.co_consts if isinstance(part, CodeType))
        return set(compiled.co_names).union(*inner)

    return collect(_compiled(code, tuple(memory.constants), tuple(memory.transforms)))
