"""Writes saved objects of the current format, from simulated data, with the numbers they give.

Run ``python -m tests.stored.make`` for a new format. A released format's files stay as they are.
"""

import json
import pickle
from pathlib import Path
from unittest import mock

import dateutil.tz
import numpy as np
import pandas as pd

from knpbinary import KNPBinary, KNPDoubleBounded
from knpbinary.storage import FORMAT_VERSION
from tests.support import PAPER, survey

FORMULA = "y ~ center(v) + bs(z, df=3) + region | standardize(a) + np.log(b)"
TRANSFORMS = (
    "y ~ I(v - df.v.mean()) + te(cr(z, df=3), cc(b, df=3), constraints='center') + region"
    " + standardize(center(z) ** 2, ddof=1) | a"
)
NEW = {
    "v": [0.0, 1.0],
    "z": [0.5, -1.0],
    "region": ["east", "south"],
    "a": [2.0, 4.0],
    "b": [30, 50],
    "person": [500, 510],
}


def numbers(res):
    parts = {
        "params": res.params,
        "intervals": res.conf_int(),
        "fitted": res.predict()[:5],
        "predictions": res.get_prediction(NEW).summary_frame(),
        "effects": res.cape(["a", "region"], by="d").summary_frame(),
        "g": res.g_profile("a", at=[2.0, 4.0]).iloc[:, :5],
        "fit": [res.llf, res.aic, res.error_dist.var(), res.tuning.radius],
    }
    return {name: np.asarray(values, dtype=float).tolist() for name, values in parts.items()}


def saved_objects():
    df = survey(200)
    paper = KNPBinary.from_formula(FORMULA, df, spec="paper").fit(**PAPER)
    adaptive = KNPBinary.from_formula(FORMULA, df, weights="a").fit(
        order=2, cluster=np.arange(200) // 5
    )
    when = pd.date_range("2020", periods=200, tz=dateutil.tz.tzoffset(None, 7200))
    model = KNPBinary.from_formula(TRANSFORMS, df.assign(when=when))
    second = df.v + 2 * df.y - 1
    asked = df.assign(second=second, y2=(df.z + df.a / 2 > second).where(df.b > 20))
    bounded = KNPDoubleBounded.from_formula(
        "y + y2 ~ z + region | a + b", asked, bids=("v", "second")
    )
    days = survey(900).assign(a=lambda d: d.a.to_numpy()[d.index // 6], b=lambda d: d.b.clip(30))
    days["y"] = days.y.where(days.z > -0.3, days.y.to_numpy()[days.index // 6 * 6])
    groups = df.assign(y=df.y * (df.b // 10) + df.d, size=df.b // 10 + 2)
    cases = survey(400).assign(person=np.arange(400) % 22 + 500)
    with mock.patch("knpbinary._design.model_matrix.MAX_CODED_LEVELS", 21):
        absorbed = KNPBinary.from_formula("y ~ v + region + C(person) | a + b", cases).fit(order=0)
    results = {
        "absorbed": absorbed,
        "levels": KNPBinary.from_formula("y ~ v + region + C(person) | a + b", cases).fit(order=0),
        "constrained": KNPBinary.from_formula(
            FORMULA, days, constraints={"a": "concave", "b": "increasing"}
        ).fit(order=0),
        "panel": KNPBinary.from_formula(FORMULA, df, panel=df.index // 2 + 401).fit(order=0),
        "counts": KNPBinary.from_formula(FORMULA, groups, trials="size").fit(order=0),
        "shocks": KNPBinary.from_formula("y ~ v + z + region | a + b", days).fit(order=0),
        "instrumented": KNPBinary.from_formula(
            "y ~ v + [z ~ push] + region | a + b", df.assign(push=df.z + np.sin(df.index))
        ).fit(order=0),
        "bounded": bounded.fit(order=0),
        "paper": paper,
        "smooth": KNPBinary.from_formula(FORMULA, df).fit(law="smooth").bootstrap(4, rng=0),
        "score": KNPBinary.from_formula(FORMULA, df).fit().bootstrap(6, refit="score", rng=0),
        "relaxed": KNPBinary.from_formula(FORMULA, df).fit(order=2).relax("v"),
        "adaptive": adaptive.bootstrap(8, rng=0),
        "transforms": model.fit(loss="ls", order=0).bootstrap(4, refit="basis", rng=0),
    }
    return results, {
        "model": model,
        "effects": results["transforms"].ape(),
        "money": results["bounded"].value_of(),
    }


if __name__ == "__main__":
    from knpbinary._storage import schema

    results, others = saved_objects()
    stem = str(Path(__file__).with_name(f"format{FORMAT_VERSION}_"))
    for name, saved in (results | others).items():
        Path(f"{stem}{name}.pkl").write_bytes(pickle.dumps(saved, protocol=4))
    for name, res in results.items():
        Path(f"{stem}{name}.json").write_text(json.dumps(numbers(res)) + "\n")
    layout = {"records": schema.RECORDS, "values": schema.VALUES}
    Path(f"{stem}schema.json").write_text(json.dumps(layout, indent=1) + "\n")
