"""Draws the manual's figures again, from the code on its pages.

The exception is curves.png, which examples/replication/accuracy.py draws.
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

FOLDER = Path(__file__).resolve().parent
MANUAL = FOLDER.parent


def results_of(page):
    """The fit that a page's code leaves in ``res``."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("\n".join(blocks), names)
    return names["res"]


def main():
    """Draw the three figures."""
    pensions = results_of(MANUAL.parent / "README.md")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    pensions.plot_probability("inc", ax=left)
    pensions.plot_g("age", ax=right)
    figure.savefig(FOLDER / "pensions.png", dpi=90)

    mortgages = results_of(MANUAL / "tutorial.md")
    figure = mortgages.plot_probability("pirat", by="afam", average=True)
    figure.savefig(FOLDER / "mortgages.png")

    crackers = results_of(MANUAL / "shapes.md")
    _, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    crackers.plot_demand(ax=axes).savefig(FOLDER / "crackers.png")


if __name__ == "__main__":
    main()
