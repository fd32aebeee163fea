"""Every benchmark runs to its end at a tiny size. Nothing is asserted about the figures."""

import os
import re
import subprocess
import sys

import pytest

from tests.harness import ROOT
from tests.test_formats import needs_gemma

BENCHMARKS = sorted(
    path.stem for path in (ROOT / "benchmarks").glob("*.py") if "arguments(" in path.read_text()
)
BENCHMARKS.remove("common")


@pytest.mark.slow
@needs_gemma
@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_its_tables(name, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", "--tiny"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    tables = re.findall(r"^\|---.*\n(.*)", done.stdout, re.M)
    assert tables and all(first_row.startswith("| ") for first_row in tables)
