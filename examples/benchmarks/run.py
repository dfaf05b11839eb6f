"""Time knpbinary beside its peers on the same data, with the peak memory of each case.

Every case runs in a process of its own, one after another. Run it on an idle machine, and
read the times as ratios within one run. mgcv needs Rscript, and pyGAM the benchmarks extra;
either is skipped with a notice if it is absent.
"""

import argparse
import importlib.util
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import spatial

from knpbinary import KNPBinary
from knpbinary.simulate import Design

PAPER = dict(order=4, n_components=50, radius=10**0.5)
GRID = dict(
    radius=np.sqrt([5, 10, 20, 30, 40, 50, 75, 100, 200, 500, 1000]),
    order=range(8),
    n_components=[10, 25, 50, 75, 100, 150, 200],
)
R_SCRIPT = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
data <- read.csv(args[1])
model <- as.formula(paste("y ~ v +", paste0("s(w", 1:10, ")", collapse = " + ")))
fit <- function() if (args[2] == "gam") gam(model, binomial("probit"), data, method = "REML") else
  bam(model, binomial("probit"), data, discrete = TRUE)
cat(median(replicate(as.integer(args[3]), system.time(fit())[["elapsed"]])))
"""


def timed(function, repeats=1):
    """The median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def application(n):
    """Simulated data of the application's shape: nine correlated, standardised w."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(range(9), range(9)))
    w = rng.standard_normal((n, 9)) @ np.linalg.cholesky(0.6**lags).T
    w = (w - w.mean(axis=0)) / w.std(axis=0)
    v = rng.normal(-0.45, 1, n)
    y = v + 0.5 * np.exp(-(w[:, 0] ** 2)) - 0.3 + 0.2 * np.sin(w[:, 1]) > rng.logistic(size=n)
    return y.astype(float), v, w


def probit(y, v, w):
    x = sm.add_constant(np.column_stack([v, w]))
    return timed(lambda: sm.Probit(y, x).fit(disp=False), 5 if len(y) < 10**6 else 1)[0]


def design_case(method, n, d=10):
    """Design IVB, with irrelevant variables added to reach ``d``."""
    data = Design("IVB").sample(n, 0)
    y, v = data.y.to_numpy(float), data.v.to_numpy()
    w = np.column_stack([data.iloc[:, 2:], np.random.default_rng(1).random((n, d - 10))])
    repeats = 5 if n <= 2000 else 3 if n <= 10**5 and method in ("default", "bam") else 1
    if method == "Probit":
        return {"seconds": probit(y, v, w)}
    if method == "default":
        return {"seconds": timed(lambda: KNPBinary(y, v, w).fit(), repeats)[0]}
    if method == "pyGAM":
        from pygam import LogisticGAM, l, s

        terms = sum((s(j + 1, n_splines=10) for j in range(d)), l(0))
        search = lambda: LogisticGAM(terms).gridsearch(np.column_stack([v, w]), y, progress=False)  # noqa: E731
        return {"seconds": timed(search)[0]}
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        data.to_csv(table, index=False)
        script.write_text(R_SCRIPT)
        output = subprocess.check_output(["Rscript", script, table, method, str(repeats)])
    return {"seconds": float(output)}


def application_case(what):
    y, v, w = application(99_773)
    out = {"Probit seconds": probit(y, v, w)}
    seconds, res = timed(
        lambda: KNPBinary(y, v, w, spec="paper").fit(**GRID if what == "grid" else PAPER)
    )
    if what == "bootstrap":
        seconds, boot = timed(lambda: res.bootstrap(1000, rng=0))
        seconds += timed(lambda: (boot.ape("w1"), boot.cape("w1", where=["w1 < 0", "w1 >= 0"])))[0]
        out["failed draws"] = boot.n_failed
    out["candidates not converged"] = int((~res.tuning.table.converged).sum())
    return {"seconds": seconds, "times Probit": seconds / out["Probit seconds"]} | out


def transcription_case():
    """The landmark fit at n = 10,000 against the dense one that the tests keep."""
    path = Path(__file__).parents[2] / "tests" / "transcription.py"
    spec = importlib.util.spec_from_file_location("transcription", path)
    transcription = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(transcription)
    y, v, w = application(10_000)
    seconds, res = timed(lambda: KNPBinary(y, v, w, spec="paper").fit(**PAPER))
    plain_seconds, plain = timed(lambda: transcription.fit(y, v, w, w_star=np.zeros(9), **PAPER))
    points = np.vstack([np.zeros(9), w])
    span = np.linalg.qr(res._fitted.estimate.fit.sieve.g_columns(points))[0]
    gram = np.exp(-spatial.distance.cdist(points, points, "sqeuclidean") / 2)
    return {
        "seconds": seconds,
        "times faster": plain_seconds / seconds,
        "eigenvalue mass held": np.sum(span * (gram @ span)) / plain.eigenvalues.sum(),
        "RMS difference in p": np.sqrt(np.mean((res.predict() - plain.probability) ** 2)),
    }


def import_case():
    code = (
        "import sys, time; a = time.perf_counter(); import statsmodels.api;"
        "b = time.perf_counter();"
        "import knpbinary; print(b - a, time.perf_counter() - b, int('matplotlib' in sys.modules))"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(7)]
    base, extra, loaded = np.median(np.array(runs, dtype=float), axis=0)
    return {
        "seconds": extra,
        "share of statsmodels.api": extra / base,
        "loads matplotlib": bool(loaded),
    }


PEERS = ("default", "Probit", "gam", "bam", "pyGAM")
CASES = {f"{m}-{n}": (design_case, m, n) for n in (2000, 100_000) for m in PEERS}
CASES |= {"default-1000000": (design_case, "default", 10**6)}
CASES |= {f"default-20000-d{d}": (design_case, "default", 20_000, d) for d in (10, 50)}
CASES |= {f"application-{what}": (application_case, what) for what in ("fit", "bootstrap", "grid")}
CASES |= {"transcription": (transcription_case,), "import": (import_case,)}
RATIOS = [(f"default-{n}", f"{peer}-{n}") for n in (2000, 100_000) for peer in PEERS[1:]]
RATIOS += [("default-1000000", "default-100000"), ("default-20000-d50", "default-20000-d10")]


def available(name):
    if name.startswith(("gam", "bam")):
        command = ["Rscript", "-e", "library(mgcv)"]
        return (
            shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
        )
    return not name.startswith("pyGAM") or importlib.util.find_spec("pygam")


def peak_gigabytes(name):
    who = resource.RUSAGE_CHILDREN if name.startswith(("gam", "bam")) else resource.RUSAGE_SELF
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        function, *arguments = CASES[options.child]
        print(json.dumps(function(*arguments) | {"peak GB": peak_gigabytes(options.child)}))
        return
    seconds = pd.Series(dtype=float)
    for name in options.only:
        if not available(name):
            print(f"{name}: skipped, since it is not installed")
            continue
        output = subprocess.check_output([sys.executable, __file__, "--child", name], text=True)
        result = json.loads(output.splitlines()[-1])
        seconds[name] = result["seconds"]
        print(
            f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in result.items()),
            flush=True,
        )
    for ours, other in RATIOS:
        if {ours, other} <= set(seconds.index):
            print(f"{ours} / {other}: {seconds[ours] / seconds[other]:.3g}")


if __name__ == "__main__":
    main()
