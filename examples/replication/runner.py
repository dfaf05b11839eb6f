"""What the replication scripts share: a resumable parallel loop, and tables.

The CSV files in this folder are copies of what the scripts write under ``--output``.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

# The estimator was developed on seeds below 1,000. Reported draws start here.
FIRST_SEED = 100_000


def arguments(description, parts=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--draws", type=int, help="at most this many draws per cell")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser.parse_args()


def seeds(options, count):
    return range(options.first_seed, options.first_seed + min(count, options.draws or count))


def _one(function, task):
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(**task)
    return {"task": task, "result": result, "warnings": [w.category.__name__ for w in caught]}


def run(name, function, tasks, options):
    """Call ``function(**task)`` for each task that the results file lacks, and return all rows.

    Each result is appended as it comes, so an interrupted run resumes where it stopped. Delete
    the file after changing the estimator.
    """
    options.output.mkdir(parents=True, exist_ok=True)
    path, done = options.output / f"{name}.jsonl", {}
    lines = path.read_text().splitlines() if path.exists() else []
    for line in lines:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # A line cut short by an interruption is computed again.
        done[json.dumps(record["task"])] = record
    todo = [task for task in tasks if json.dumps(task) not in done]
    calls = (joblib.delayed(_one)(function, task) for task in todo)
    with path.open("a") as file:
        results = joblib.Parallel(options.jobs, return_as="generator_unordered")(calls)
        for record in tqdm(results, name, len(todo), disable=not sys.stderr.isatty()):
            print("\n" + json.dumps(record, default=np.generic.item), end="", file=file, flush=True)
            done[json.dumps(record["task"])] = record
    records = [done[json.dumps(task)] for task in tasks]
    warned = pd.Series([kind for record in records for kind in set(record["warnings"])])
    print(f"\n{name}: {len(records)} tasks; with warnings: {warned.value_counts().to_dict()}")
    return pd.DataFrame([record["task"] | record["result"] for record in records])


def mean_se(values, digits=4):
    """A mean with its Monte Carlo standard error."""
    values = pd.Series(values, dtype=float).dropna()
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})" if len(values) else ""


def show(options, name, title, rows):
    """Print records as a Markdown table, and write them to a CSV file of this name.

    In the file, each standard error has a column of its own.
    """
    frame = pd.DataFrame(rows).fillna("")
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))
    for label in list(frame):
        parts = frame[label].astype(str).str.extract(r"^(-?[\d.]+) \((\S+)\)$")
        if parts[0].notna().any():
            frame[label] = parts[0]
            frame.insert(frame.columns.get_loc(label) + 1, f"{label} s.e.", parts[1])
    frame.to_csv(options.output / f"{name}.csv", index=False)
