import copy
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import knpbinary
from knpbinary import KNPBinary, KNPResults
from tests.support import PAPER, close, fit, survey

STATEFUL = "y ~ center(v) + bs(z, df=4) + C(region, Sum) + d | standardize(a) + np.log(b)"
STORED = Path(__file__).with_name("stored")


def report(res, data=None):
    new = () if data is None else (data,)
    parts = [res.predict(*new), res.ape().summary_frame(), res.cape("a", by="region").params]
    return [str(res.summary()), *(np.asarray(part).tolist() for part in parts)]


@pytest.mark.parametrize("refit", [None, "params", "basis"])
@pytest.mark.parametrize("spec", ["adaptive", "paper"])
def test_copies_are_identical_after_the_frame_changes(data, spec, refit, tmp_path):
    model = KNPBinary.from_formula(STATEFUL, data, spec=spec, weights="a")
    res = model.fit(cluster="firm", **PAPER if spec == "paper" else {})
    res = res.bootstrap(6, refit=refit, rng=0) if refit else res
    expected = report(res, survey())
    data.loc[:, ["v", "a"]] = 1.0
    res.save(tmp_path / "fit.pkl")
    copies = [
        KNPResults.load(tmp_path / "fit.pkl"),
        sm.load(str(tmp_path / "fit.pkl")),
        copy.deepcopy(res),
    ]
    for other in [res, *copies]:
        assert report(other, survey()) == expected


def test_models_effects_and_array_fits(data):
    model = KNPBinary(data.y.to_numpy(), data[["v", "z"]].to_numpy(), data.a.to_numpy())
    res = pickle.loads(pickle.dumps(model)).fit()
    assert res.llf == model.fit().llf
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    assert np.array_equal(knpbinary.load(file).predict(), res.predict())
    assert str(copy.deepcopy(res.ape())) == str(res.ape())


def test_a_fresh_process_with_the_callers_function(data, tmp_path):
    def shrink(x):
        return np.arcsinh(x / 2)

    res = fit(data, STATEFUL.replace("np.log", "shrink"))
    res.save(tmp_path / "fit.pkl")
    code = (
        "import json, pickle, sys; from tests.test_storage import report, survey;"
        "print(json.dumps(report(pickle.load(open(sys.argv[1], 'rb')), survey())))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "fit.pkl"], cwd=STORED.parents[1]
    )
    assert json.loads(output) == report(res, data)


def test_the_state_is_plain_data_whatever_the_frame_holds(data):
    days = pd.date_range("2020-01-01", periods=len(data))
    data = data.assign(
        day=days,
        zoned=days.tz_localize("Europe/Paris"),
        month=days.to_period("M"),
        band=pd.cut(data.b, 3),
        nullable=data.d.astype("Int64").where(data.d > 0),
        text=data.region.astype("string"),
    ).set_index(["firm", "day"], drop=False)
    res = fit(data, STATEFUL + " + band")
    content = pickle.dumps(res, protocol=4)
    operations = [op.name for op, _, _ in pickletools.genops(content)]
    assert operations.count("STACK_GLOBAL") == operations.count("REDUCE") == 1
    assert b"knpbinary.storage" in content
    assert b"knpbinary._" not in content
    assert b"pandas" not in content
    loaded = pickle.loads(content)
    pd.testing.assert_frame_equal(loaded.model._dataset.rows.frame, data)
    assert loaded.predict(data).equals(res.predict(data))


def test_without_data_it_is_small_and_still_predicts(tmp_path):
    data = survey(10_000)
    res = fit(data, STATEFUL)
    boot = res.bootstrap(5, rng=0)
    expected = boot.predict(data[:9]), boot.g_profile("a"), str(boot.summary())
    boot.save(tmp_path / "fit.pkl", remove_data=True)
    assert (tmp_path / "fit.pkl").stat().st_size < 60_000 < len(pickle.dumps(res)) / 20
    loaded = knpbinary.load(tmp_path / "fit.pkl")
    assert loaded.predict(data[:9]).equals(expected[0])
    assert loaded.g_profile("a").equals(expected[1])
    assert str(loaded.summary()) == expected[2]
    assert loaded.model.endog is loaded.model.exog_np is None
    with pytest.raises(ValueError, match="remove_data"):
        loaded.ape()
    assert len(res.predict()) == len(data)


def test_newer_and_damaged_files(reference):
    restore, (state,) = reference.__reduce__()
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        restore(state | {"format_version": 2})
    with pytest.raises(ValueError, match="not a whole"):
        knpbinary.load(io.BytesIO(pickle.dumps(reference)[:500]))


def test_a_failed_save_leaves_the_file(reference, tmp_path, monkeypatch):
    path = tmp_path / "fit.pkl"
    path.write_bytes(b"earlier")

    def full(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        reference.save(path)
    assert path.read_bytes() == b"earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["adaptive", "paper"])
def test_files_of_format_1_open_whole(name):
    from tests.stored.make import numbers

    res = knpbinary.load(STORED / f"format1_{name}.pkl")
    expected = json.loads((STORED / f"format1_{name}.json").read_text())
    for key, values in numbers(res).items():
        close(values, expected[key])
    assert f"{res.llf:.2f}" in str(res.summary())
    assert res.bootstrap(3, rng=0).nrep == 3
