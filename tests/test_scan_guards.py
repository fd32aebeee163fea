"""A scan has the guards of a run: it knows its data, accounts for them, and owns up to failure."""

import shutil

import numpy as np
import pandas as pd
import pytest

import raybvs
from tests import problems
from tests.stored.make_scans import kinds_of_scan

PEOPLE = [f"id{i}" for i in range(120)]


@pytest.fixture
def scan(tmp_path):
    """Starts or continues one of the stored kinds of scan, on inputs of its own."""
    kinds = kinds_of_scan(tmp_path)

    def scan(kind, out="scan", **options):
        data, usual = kinds[kind]
        return raybvs.scan(data, out=tmp_path / out, **usual | {"workers": 1} | options)

    return scan


def edit_line(path, number, old, new):
    lines = path.read_text().splitlines(keepends=True)
    assert old in lines[number]
    lines[number] = lines[number].replace(old, new, 1)
    path.write_text("".join(lines))


def test_the_same_data_elsewhere_continue_the_scan(scan, tmp_path):
    scan("genes", max_time=1e-9)
    moved = shutil.copy(tmp_path / "genes.bed", tmp_path / "moved.bed")
    assert scan("genes", pheno=moved).info["state"] == "finished"


def related_traits():
    X, rng = problems.genotypes(120, 30), np.random.default_rng(0)
    first = X[:, 7] + rng.normal(size=120)
    traits = {"first": first, "second": first + 0.3 * rng.normal(size=120)}
    return X, pd.DataFrame({"IID": PEOPLE, **traits, "age": rng.normal(size=120)})


def test_an_analysis_has_the_notes_and_warnings_of_its_run():
    X, y = problems.wide(p=300)
    X[:, 9] = X[:, 8]
    options = {"chains": 1, "expected_size": 400, "max_size": 2}
    with pytest.warns(UserWarning):
        run = raybvs.fit(X, y, **options).info
        row = raybvs.scan(X, y, **options).analyses.to_pylist()[0]
    assert len(run["account"]["notes"]) >= 3 and len(run["warnings"]) >= 2
    assert all(note in row["notes"] for note in run["account"]["notes"])
    assert all(warning[:30] in row["warnings"] for warning in run["warnings"])


def test_a_repeated_gene_is_named(scan, tmp_path):
    edit_line(tmp_path / "genes.bed", 2, "gene1", "gene0")
    with pytest.raises(raybvs.InputError, match="'gene0'"):
        scan("genes")
