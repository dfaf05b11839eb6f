"""The workflow of the paper's application, on SIMULATED data.

The paper asks how the weather on the day of a hearing moves asylum decisions. These data only
mimic the shape of its data, and say nothing about real courts.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from knpbinary import KNPBinary

WEATHER = ["temp", "pressure", "dew", "rain", "wind", "cloud", "ozone", "co", "pm25"]


def simulated(days=1500, cases=20_000):
    """Cases on one day share their weather, and approval peaks in mild temperatures."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(range(9), range(9)))
    daily = pd.DataFrame(rng.multivariate_normal(np.zeros(9), 0.6**lags, days), columns=WEATHER)
    daily["temp"] = 62 + 15 * daily.temp
    daily["year"] = 2000 + 5 * np.arange(days) // days
    data = daily.loc[rng.integers(days, size=cases)].reset_index(names="day")
    data["baseline"] = rng.normal(-0.45, 1, cases)
    mood = 0.5 * np.exp(-(((data.temp - 65) / 18) ** 2)) - 0.4 + 0.05 * (data.year - 2002)
    return data.assign(granted=data.baseline + mood > rng.logistic(size=cases))


data = simulated()
formula = "granted ~ baseline + C(year) | " + " + ".join(WEATHER)
regions = ["temp < 70", "temp >= 70"]

print("SIMULATED DATA. The published estimator, at the paper's tuning, with its bootstrap:\n")
paper = KNPBinary.from_formula(formula, data, spec="paper").fit(
    order=4, n_components=50, radius=10**0.5
)
print(paper.bootstrap(nrep=199, rng=0).cape("temp", where=regions, per="sd").summary(alpha=0.1))

print("\nSIMULATED DATA. The default fit, clustered by day, beside the linear probability model:\n")
res = KNPBinary.from_formula(formula, data).fit(cluster="day")
print(res.compare_probit("temp", where=regions, per="sd").summary(alpha=0.1))

Path("output").mkdir(exist_ok=True)
figure = res.plot_g("temp", alpha=0.1)
figure.axes[0].set(title="Simulated data", xlabel="temperature (°F)")
figure.savefig("output/weather.png")
