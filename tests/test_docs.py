"""The examples run, and so does every Python block of the README and the manual."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text("utf-8")
]
EXAMPLES = {
    "quickstart": "999 draws",
    "labour_supply": "'nwifeinc' is weak",
    "willingness_to_pay": "fixed at -1",
    "weather": "temp | temp >= 70",
}


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


def numbers(text):
    return np.array(re.findall(r"-?\d+\.\d+", text), dtype=float)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_docs_runs_and_prints_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed or list(tmp_path.iterdir())
    for shown in blocks(page, "text"):
        np.testing.assert_allclose(numbers(shown), numbers(printed), rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert EXAMPLES[name] in " ".join(capsys.readouterr().out.split())


def test_a_replication_resumes_after_an_interruption(tmp_path):
    script = ROOT / "examples" / "replication" / "real_data.py"
    command = [
        sys.executable,
        script,
        "--only",
        "Probit",
        "--draws",
        "1",
        "--jobs",
        "1",
        "--output",
        tmp_path,
    ]
    first = subprocess.check_output(command, text=True)
    results = tmp_path / "real_data.jsonl"
    lines = results.read_text().split()
    results.write_text(results.read_text()[:-20])
    assert subprocess.check_output(command, text=True) == first
    assert results.read_text().count('"task"') == lines.count('{"task":') + 1
