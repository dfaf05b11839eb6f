"""The schema is fixed for its version, files follow it, and every earlier format opens whole."""

import dataclasses
import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import knpbinary
from knpbinary._storage import format1, records, schema, values
from knpbinary.storage import FORMAT_VERSION
from tests.stored.make import numbers, saved_objects
from tests.support import close, notes, survey

STORED = Path(__file__).parents[1] / "stored"
VERSIONS = range(1, FORMAT_VERSION + 1)


def test_the_schema_is_the_one_recorded_for_its_version():
    recorded = json.loads((STORED / f"format{FORMAT_VERSION}_schema.json").read_text())
    assert recorded == {"records": schema.RECORDS, "values": schema.VALUES}, "Raise the version."


def test_every_record_and_kind_of_value_can_be_read():
    assert set(records.BINDINGS) == set(schema.RECORDS)
    assert set(values.BUILDERS) == set(schema.VALUES)


def test_a_class_without_a_conversion_has_no_field_that_would_be_lost():
    for tag, binding in records.BINDINGS.items():
        if binding.read is None:
            fields = {field.name for field in dataclasses.fields(binding.cls)}
            assert {binding.attribute(name) for name in schema.RECORDS[tag]} == fields, tag


def alternatives(kind):
    depth, parts = 0, [""]
    for char in kind:
        depth += (char in "[({") - (char in "])}")
        parts = [*parts, ""] if char == "|" and not depth else [*parts[:-1], parts[-1] + char]
    return parts


SCALARS = {"none": type(None), "bool": bool, "int": int, "float": int | float, "str": str}


def conforms(plain, kind):
    if len(options := alternatives(kind)) > 1:
        return any(conforms(plain, option) for option in options)
    tag = plain["is"] if isinstance(plain, dict) else None
    if kind[0] == "[":
        return isinstance(plain, list) and all(conforms(item, kind[1:-1]) for item in plain)
    if kind[0] in "({":
        wanted = "tuple" if kind[0] == "(" else "dict"
        return tag == wanted and conforms(plain["args"][-1], f"[{kind[1:-1]}]")
    if kind in SCALARS:
        return isinstance(plain, SCALARS[kind])
    if kind in schema.RECORDS and tag == kind:
        fields = schema.RECORDS[kind]
        assert set(plain["fields"]) == set(fields), kind
        assert not [name for name in fields if not conforms(plain["fields"][name], fields[name])]
        return True
    return kind in ("any", tag) and (tag is None or len(plain["args"]) == len(schema.VALUES[tag]))


@pytest.mark.slow
def test_what_is_written_follows_the_schema():
    results, others = saved_objects()
    for saved in (results | others).values():
        assert conforms(saved.__reduce__()[1][0]["content"], "model|results|effects")


@pytest.mark.parametrize("version", VERSIONS[:-1])
@pytest.mark.parametrize("name", ["adaptive", "paper", "transforms", "model", "effects"])
def test_what_is_migrated_follows_the_schema(version, name, monkeypatch):
    monkeypatch.setattr(knpbinary.storage, "restore", knpbinary.storage._current_content)
    content = pickle.loads((STORED / f"format{version}_{name}.pkl").read_bytes())
    assert conforms(content, "model|results|effects")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name"),
    [
        *product(VERSIONS, ["adaptive", "paper", "transforms"]),
        *product(VERSIONS[1:], ["smooth", "score", "relaxed", "bounded", "instrumented"]),
        *product(VERSIONS[2:], ["shocks", "counts", "panel", "absorbed", "constrained"]),
        *product(VERSIONS[3:], ["levels"]),
    ],
)
def test_results_of_every_format_open_whole(version, name, monkeypatch):
    # As on a platform whose long double is a double.
    monkeypatch.setattr(np, "longdouble", np.float64)
    res = knpbinary.load(STORED / f"format{version}_{name}.pkl")
    expected = json.loads((STORED / f"format{version}_{name}.json").read_text())
    for opened in (res, pickle.loads(pickle.dumps(res))):
        for key, found in numbers(opened).items():
            close(found, expected[key])
    assert f"{res.llf:.2f}" in str(res.summary())
    assert res.bootstrap(3, rng=0).nrep == 3


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
def test_models_and_effects_of_every_format(version):
    res, model, effects = (
        knpbinary.load(STORED / f"format{version}_{name}.pkl")
        for name in ("transforms", "model", "effects")
    )
    close(model.loglike(res.params), res.llf)
    close([effects.params, effects.bse], [res.ape().params, res.ape().bse])
    assert model._dataset.rows.frame.when[0].isoformat() == "2020-01-01T00:00:00+02:00"
    before = res.predict(survey(200))
    res.remove_data()
    assert survey(200).v.to_numpy()[:4].tobytes() not in pickle.dumps(res)
    assert res.predict(survey(200)).equals(before)


@pytest.mark.parametrize(
    ("words", "width", "expected"),
    [
        # x87: sign and exponent, then 64 bits with the leading one. The padding is arbitrary.
        (["deadbeef00ff3fff8000000000000000"], 16, [1.0]),
        (["000000000000c000c90fdaa22168c235", "00007f0000ff" + "0" * 20], 16, [-np.pi, 0.0]),
        (["00003ffdaaaaaaaaaaaaaaab"], 12, [1 / 3]),
        # IEEE's 128 bits.
        (["4000921fb54442d18469898cc51701b8", "c000c" + "0" * 27, "0" * 32], 16, [np.pi, -3.5, 0]),
    ],
)
def test_long_doubles_are_decoded_from_their_bits(words, width, expected):
    content = b"".join(bytes.fromhex(word)[::-1] for word in words)
    assert format1._doubles(content, width).tolist() == expected


def test_stored_amounts_of_money_keep_their_intervals():
    res, money = (knpbinary.load(STORED / f"format2_{name}.pkl") for name in ("bounded", "money"))
    close(money.summary_frame(0.2), res.value_of().summary_frame(0.2), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format1_adaptive", "format2_score"])
def test_conditional_effects_of_an_earlier_release_ask_for_a_refit(name):
    res = knpbinary.load(STORED / f"{name}.pkl")
    for opened in (res, pickle.loads(pickle.dumps(res)), res.bootstrap(3, rng=0)):
        assert "Refit it" in notes(opened.cape("a", by="region"))
        assert "Refit it" in notes(opened.change("v", at={"a": [2, 4]}))
        assert "Refit it" not in notes(opened.ape())
    assert "Refit it" not in notes(res.relax("v").cape("a", by="region"))


@pytest.mark.parametrize("name", ["format2_paper", "format3_score"])
def test_no_refit_is_asked_for_where_it_would_change_nothing(name):
    res = knpbinary.load(STORED / f"{name}.pkl")
    assert "Refit it" not in notes(res.cape("a", by="region"))


def test_a_format_1_result_gets_the_effects_that_its_release_got_wrong():
    res = knpbinary.load(STORED / "format1_steps.pkl")
    data = survey(200)
    ends = [res.predict(data.assign(b=age)).mean() for age in (30, 50)]
    close(res.ape("b").params, ends[1] - ends[0])
    assert np.isnan(res.ape("d").params).all()


def test_a_format_3_result_without_data_prints_its_summary_and_knows_its_notes():
    res = knpbinary.load(STORED / "format3_removed.pkl")
    for opened in (res, pickle.loads(pickle.dumps(res))):
        assert str(opened.summary()) == (STORED / "format3_removed.txt").read_text()
        with pytest.warns(knpbinary.WeakIdentificationWarning, match="'z' is weak"):
            opened.g_hat({"a": [2.0]})
