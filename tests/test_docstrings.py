"""Each public function and method documents all of its parameters, and what it returns."""

import inspect
import re

import pytest

import knpbinary
from knpbinary import simulate, storage


def public_callables():
    found = {}
    for module in knpbinary, simulate, storage:
        for name in module.__all__:
            value = getattr(module, name)
            members = inspect.getmembers(value) if inspect.isclass(value) else [(name, value)]
            for member_name, member in members:
                is_ours = str(getattr(member, "__module__", "")).startswith("knpbinary")
                if is_ours and inspect.isroutine(member) and not member_name.startswith("_"):
                    found[member.__qualname__] = member
    return {name: member for name, member in found.items() if "unavailable" not in name}


def section(function, title):
    text = inspect.getdoc(function) or ""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize(("name", "function"), public_callables().items())
def test_a_docstring_is_complete(name, function):
    signature = inspect.signature(function)
    headings = re.findall(r"^(\S.*?)(?: : .*)?$", section(function, "Parameters"), re.MULTILINE)
    documented = {word.lstrip("*") for heading in headings for word in heading.split(", ")}
    assert documented == set(signature.parameters) - {"self"}
    assert bool(section(function, "Returns")) == (signature.return_annotation != "None")
