"""Writes saved results of the current format, from simulated data, with the numbers they give.

Run ``python -m tests.stored.make`` once for a new format. Earlier formats' files stay as they are.
"""

import json
from pathlib import Path

import numpy as np

from knpbinary import KNPBinary
from knpbinary.storage import FORMAT_VERSION
from tests.support import PAPER, survey

FORMULA = "y ~ center(v) + bs(z, df=3) + region | standardize(a) + np.log(b)"
NEW = {
    "v": [0.0, 1.0],
    "z": [0.5, -1.0],
    "region": ["east", "south"],
    "a": [2.0, 4.0],
    "b": [30, 50],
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


if __name__ == "__main__":
    data = survey(200)
    paper = KNPBinary.from_formula(FORMULA, data, spec="paper").fit(**PAPER)
    adaptive = KNPBinary.from_formula(FORMULA, data, weights="a").fit(
        order=2, cluster=np.arange(200) // 5
    )
    for name, res in {"paper": paper, "adaptive": adaptive.bootstrap(8, rng=0)}.items():
        path = Path(__file__).with_name(f"format{FORMAT_VERSION}_{name}.pkl")
        res.save(path)
        path.with_suffix(".json").write_text(json.dumps(numbers(res)) + "\n")
