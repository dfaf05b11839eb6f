"""Notes are data: their facts are worded when they are printed, and no logic reads the words."""

import pickle
import warnings

import pytest

from knpbinary import KNPBinary, WeakIdentificationWarning
from knpbinary._base.notes import Note, phrase
from tests.support import notes, survey


@pytest.mark.parametrize(
    ("template", "fact", "expected"),
    [
        ("{x:names}", ["a", 2], "'a', 2"),
        ("{x:names2}", list("abc"), "'a', 'b', ..."),
        ("{x:few}", [phrase("{k}%", k=k) for k in range(7)], "0%, 1%, 2%, 3%, 4%, 5%, ..."),
        ("{x: and }", ["a", phrase("{k:.1f}", k=2)], "a and 2.0"),
        ("{x:p}", 0.01234, "p = 0.012"),
        ("{x:p}", 1e-9, "p < 0.0001"),
        ("{x}", "{braces}", "{braces}"),
    ],
)
def test_a_fact_is_worded_as_its_template_says(template, fact, expected):
    assert Note("test", template).of(x=fact).line == f"Note: {expected}"


def test_a_name_that_reads_like_a_note_is_not_taken_for_one():
    name = "are ratios to its effect {0}"
    data = survey().rename(columns={"firm": name})
    res = KNPBinary.from_formula("y ~ v | a", data, panel=name).fit(order=0)
    for own in (res, pickle.loads(pickle.dumps(res))):
        assert f"values of {name!r}" in notes(own)
        with warnings.catch_warnings(action="error", category=WeakIdentificationWarning):
            own.g_hat({"a": [2.0]})
