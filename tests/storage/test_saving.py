import copy
import datetime
import decimal
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm

import knpbinary
from knpbinary import KNPBinary, KNPResults
from knpbinary.exceptions import ValueWarning
from tests.support import PAPER, close, fit, survey

STATEFUL = "y ~ center(v) + bs(z, df=4) + C(region, Sum) + d | standardize(a) + np.log(b)"


def report(res, data=None):
    new = () if data is None else (data,)
    parts = [res.predict(*new), res.ape().summary_frame(), res.cape("a", by="region").params]
    return [str(res.summary()), *(np.asarray(part).tolist() for part in parts)]


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_fresh_process_with_the_callers_function(data, tmp_path):
    def shrink(x):
        return np.arcsinh(x / 2)

    res = fit(data, STATEFUL.replace("np.log", "shrink"))
    res.save(tmp_path / "fit.pkl")
    code = (
        "import json, pickle, sys; from tests.storage.test_saving import report, survey;"
        "print(json.dumps(report(pickle.load(open(sys.argv[1], 'rb')), survey())))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "fit.pkl"], cwd=Path(__file__).parents[2]
    )
    assert json.loads(output) == report(res, data)


@pytest.mark.slow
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


@pytest.mark.slow
def test_without_data_it_is_small_and_still_predicts(tmp_path):
    data = survey(10_000)
    res = fit(data, STATEFUL)
    boot = res.bootstrap(5, rng=0)
    expected = boot.predict(data[:9]), boot.g_profile("a"), str(boot.summary())
    boot.save(tmp_path / "fit.pkl", remove_data=True)
    assert (tmp_path / "fit.pkl").stat().st_size < 160_000 < len(pickle.dumps(res)) / 8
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
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        restore(state | {"format_version": 99})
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


def reopened(saved, **keywords):
    file = io.BytesIO()
    saved.save(file, **keywords)
    return knpbinary.load(io.BytesIO(file.getvalue())), file.getvalue()


DAYS = pd.date_range("2020-03-01", periods=60)
ODD_COLUMNS = {
    "dateutil offset": lambda: DAYS.tz_localize(dateutil.tz.tzoffset(None, 7200)),
    "dateutil UTC": lambda: DAYS.tz_localize(dateutil.tz.tzutc()),
    "dateutil zone": lambda: DAYS.tz_localize(dateutil.tz.gettz("America/Chicago")),
    "local zone": lambda: DAYS.tz_localize(dateutil.tz.tzlocal()),
    "named offset": lambda: DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3), "X")),
    "zoned categories": lambda: pd.Categorical(DAYS.tz_localize(dateutil.tz.tzoffset(None, 60))),
    "zoned intervals": lambda: pd.interval_range(pd.Timestamp("2020", tz="Asia/Tokyo"), periods=60),
    "durations": lambda: DAYS - DAYS[0],
    "quarters": lambda: DAYS.to_period("Q-MAR"),
    "far dates": lambda: pd.Series([datetime.datetime(1, 1, 1)] * 60, dtype=object),
    "decimals": lambda: [decimal.Decimal("1.10")] * 60,
    "containers": lambda: [{"a": [1, (2, frozenset("b"))]}] * 60,
    "sparse": lambda: pd.arrays.SparseArray(np.arange(60) % 7 == 0),
    "Arrow lists": lambda: pd.array([[1, 2]] * 60, pd.ArrowDtype(pa.list_(pa.int8()))),
    "Arrow times": lambda: pd.array(
        DAYS.tz_localize("UTC"), pd.ArrowDtype(pa.timestamp("s", "UTC"))
    ),
    "complex": lambda: np.arange(60) * 1j,
    "long doubles": lambda: np.arange(60, dtype=np.longdouble) / 3,
    "big-endian": lambda: np.arange(60, dtype=">f8"),
}


@pytest.mark.parametrize("kind", ODD_COLUMNS)
def test_whatever_is_saved_opens(kind):
    if kind == "dateutil zone" and pd.__version__ < "3":
        pytest.skip("This pandas cannot build the column with a current dateutil.")
    data = survey(60).assign(odd=ODD_COLUMNS[kind]())
    content = pickle.dumps(KNPBinary.from_formula("y ~ v", data))
    loaded = pickle.loads(content)._dataset.rows.frame.odd.tolist()
    assert [x.tolist() if isinstance(x, np.ndarray) else x for x in loaded] == data.odd.tolist()
    assert b"<f16" not in content


def test_a_zone_that_this_machine_lacks_keeps_the_instants():
    data = survey(60).assign(odd=DAYS.tz_localize("Europe/Paris"))
    content = pickle.dumps(KNPBinary.from_formula("y ~ v", data))
    with pytest.warns(ValueWarning, match="UTC"):
        model = pickle.loads(content.replace(b"Europe/Paris", b"Europe/Parix"))
    assert (model._dataset.rows.frame.odd == data.odd).all()


def test_transforms_are_stored_without_patsys_names_or_long_doubles(data):
    formula = (
        "y ~ center(v) + standardize(z, ddof=1) + bs(a, df=4) + cr(b, df=3, constraints='center')"
    )
    loaded, content = reopened(KNPBinary.from_formula(formula, data).fit(order=0))
    for private in (b"<f16", b"_patsy", b"_all_knots", b"current_mean"):
        assert private not in content
    close(
        loaded.predict(data[:9]),
        sm.Probit.from_formula(formula, data).fit(disp=0).predict(data[:9]),
    )


SECRET = 123456.789


@pytest.mark.parametrize("term", ["I(z - df.z.mean())", "I(z / np.std(df['z']))", "I(z * len(df))"])
def test_remove_data_leaves_no_rows_of_a_frame_in_the_formula(term):
    df = survey().assign(secret=SECRET)
    res = fit(df, f"y ~ v + {term} | a")
    expected = res.predict(df[:5])
    loaded, content = reopened(res, remove_data=True)
    assert np.float64(SECRET).tobytes() not in content
    assert df.z.to_numpy()[:4].tobytes() not in content
    assert loaded.predict(df[:5]).equals(expected)


@pytest.mark.parametrize("term", ["demeaned(z)", "np.searchsorted(np.sort(df.secret), z)"])
def test_a_term_that_cannot_do_without_rows_goes_with_them(term):
    df = survey().assign(secret=lambda d: np.r_[SECRET, d.z[1:]])

    def demeaned(x):
        return x - df.z.mean()

    res = fit(df, f"y ~ v + {term}")
    with pytest.warns(ValueWarning, match="holds rows"):
        loaded, content = reopened(res, remove_data=True)
    assert np.float64(SECRET).tobytes() not in content
    with pytest.raises(ValueError, match="remove_data"):
        loaded.predict(df[:5])


class Tagged(KNPBinary):
    def __init__(self, *args, tag="plain", **keywords):
        self.before = [1]
        super().__init__(*args, **keywords)
        self.tag = tag


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_subclass_survives_copying(data, copied):
    model = Tagged.from_formula("y ~ v + z", data, tag="mine")
    res = model.fit(order=0)
    removed = copied(res)
    removed.remove_data()
    for other in (
        copied(model),
        res.model,
        copied(res).model,
        res.bootstrap(3).model,
        removed.model,
    ):
        assert type(other) is Tagged
        assert (other.tag, other.before) == ("mine", [1])
    assert copied(model).fit(order=0).llf == res.llf


def test_a_subclass_that_is_gone_opens_as_the_plain_model(data):
    content = pickle.dumps(Tagged.from_formula("y ~ v + z", data).fit(order=0))
    with pytest.warns(ValueWarning, match="Taggex could not be restored"):
        res = pickle.loads(content.replace(b"Tagged", b"Taggex"))
    assert type(res.model) is KNPBinary
    assert res.model.tag == "plain"
