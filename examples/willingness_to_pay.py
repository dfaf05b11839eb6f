"""Willingness to pay, with price as the special regressor. The data are simulated.

A person buys if z'beta + g(w) - error exceeds the price. Price has the coefficient -1, so beta,
g and the error are all in money. To use your own survey, pass a CSV file with the columns
buys, price, member, income and age.
"""

import codecs
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from knpbinary import KNPBinary


def simulated(n=5000):
    """Members pay 5 more, and tastes are skewed, so mean and median differ."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "price": rng.uniform(0, 70, n).round(1),
            "member": rng.integers(2, size=n),
            "income": rng.lognormal(3.8, 0.5, n).round(1),
            "age": rng.integers(20, 75, n),
        }
    )
    value = 5 * data.member + 8 * np.log(data.income / 45) - (data.age - 45) ** 2 / 100
    return data.assign(buys=(value + 12 + rng.gamma(3, 5, n) > data.price).astype(int))


def read(path):
    """Keep the cells as text: knpbinary reads decimal commas, and refuses what is ambiguous."""
    wide = Path(path).read_bytes()[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    data = pd.read_csv(
        path, sep=None, engine="python", encoding="utf-16" if wide else "utf-8-sig", dtype=str
    )
    return data.rename(columns=lambda name: name.strip().lower())


if __name__ == "__main__":
    data = read(sys.argv[1]) if sys.argv[1:] else simulated()
    res = KNPBinary.from_formula("buys ~ price + member | income + age", data).fit()
    print(res.summary())

    people = pd.DataFrame({"member": 0, "income": [25, 45, 90], "age": 45})
    systematic = res.predict(people.assign(price=0), which="linear")
    people["median WTP"] = systematic - res.error_dist.median()
    people["mean WTP"] = systematic - res.error_dist.mean()
    print("\n", people.round(1).to_string(index=False), sep="")

    Path("output").mkdir(exist_ok=True)
    res.plot_probability("price").savefig("output/demand.png")
