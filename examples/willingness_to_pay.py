"""Willingness to pay, with price as the special regressor. The data are simulated.

A person buys if z'beta + g(w) - error exceeds the price. Price has the coefficient -1, so beta,
g and the error are all in money. To use your own survey, pass a CSV file with the columns
buys, price, member, income and age.
"""

import codecs
import csv
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from knpbinary import KNPBinary

COLUMNS = ["buys", "price", "member", "income", "age"]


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


def decoded(content):
    """The text of a file. One that is not Unicode is read in this machine's Windows code page."""
    if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        page = "mbcs" if sys.platform == "win32" else "cp1252"
        print(f"The file is not UTF-8, so it is read as {page}.", file=sys.stderr)
        return content.decode(page, "replace")


def read(path):
    """Keep the cells as text: knpbinary reads decimal commas, and refuses what is ambiguous."""
    lines = decoded(Path(path).read_bytes()).splitlines(keepends=True)
    if not "".join(lines).strip():
        sys.exit(f"{path} is empty. It needs a header with {', '.join(COLUMNS)}, then the rows.")
    for number, line in enumerate(lines):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if set(COLUMNS) <= {cell.strip().lower() for cell in cells}:
                if above := "".join(lines[:number]).strip():
                    print(f"Skipped the title above the header: {above!r}.", file=sys.stderr)
                text = io.StringIO("".join(lines[number:]), newline=None)
                data = pd.read_csv(
                    text, sep=separator, dtype=str, index_col=False, skipinitialspace=True
                )
                if data.empty:
                    sys.exit(f"{path} has a header, but is otherwise empty. Add the rows.")
                return data.rename(columns=lambda name: name.strip().lower())
    sys.exit(f"No line of {path} names the columns {', '.join(COLUMNS)}. Add that header.")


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
