"""Scans that releases have stored open whole and finish. See tests/stored/make_scans.py."""

import functools
import json
import tarfile

import pytest

import raybvs
from tests.harness import ROOT, command, files_under
from tests.stored.make_scans import tables_of

STORED = ROOT / "tests/stored"
ARCHIVES = sorted(path.name for path in STORED.glob("*-scans.tar.gz"))


@functools.cache
def recorded(archive):
    with tarfile.open(STORED / archive) as file:
        return json.load(file.extractfile("recorded.json"))


SCANS = [(archive, name) for archive in ARCHIVES for name in recorded(archive)["scans"]]
STOPPED = [(archive, name) for archive, name in SCANS if name.endswith("stopped")]


def unpack(archive, name, folder):
    """The scan, with its inputs' paths pointing to where those now are."""
    with tarfile.open(STORED / archive) as file:
        file.extractall(folder, filter="data")
    record = folder / "scans" / name / "scan.json"
    record.write_text(record.read_text().replace(recorded(archive)["root"], str(folder)))
    return record.parent


def members(tables):
    sets = tables["credible_sets"]
    return list(zip(sets["analysis"], sets["set"], sets["variable"], strict=True))


def assert_ends_as_the_finished_one(archive, name, path):
    """The analyses that were stored keep their rows, and the others find the same sets."""
    before = recorded(archive)["scans"][name]["analyses"]
    finished = recorded(archive)["scans"][name.split("-")[0] + "-finished"]
    tables = tables_of(raybvs.open_scan(path))
    assert members(tables) == members(finished)
    for column in ("analysis", "region", "n", "p", "status"):
        assert tables["analyses"][column] == finished["analyses"][column]
    seconds = dict(zip(tables["analyses"]["analysis"], tables["analyses"]["seconds"], strict=True))
    rows = zip(before["analysis"], before["status"], before["seconds"], strict=True)
    assert all(seconds[analysis] == time for analysis, status, time in rows if status == "ok")
    return tables


@pytest.mark.parametrize(("archive", "name"), SCANS)
def test_a_stored_scan_opens_with_the_recorded_tables(archive, name, tmp_path):
    path = unpack(archive, name, tmp_path)
    before = files_under(path)
    tables = tables_of(raybvs.open_scan(path))
    for table, columns in recorded(archive)["scans"][name].items():
        assert {column: tables[table][column] for column in columns} == columns
    assert files_under(path) == before


@pytest.mark.parametrize(("archive", "name"), STOPPED)
def test_a_stopped_scan_is_finished(archive, name, tmp_path):
    path = unpack(archive, name, tmp_path)
    resumed = command("resume", path, "--workers", 1)
    assert resumed.returncode == 0 and "Continuing after" in resumed.stderr, resumed.stderr
    assert_ends_as_the_finished_one(archive, name, path)


@pytest.mark.parametrize("archive", ARCHIVES)
def test_other_genotypes_are_refused_by_a_stored_fingerprint(archive, tmp_path):
    path, calls = unpack(archive, "genes-stopped", tmp_path), tmp_path / "inputs/calls.vcf"
    lines = calls.read_text().splitlines(keepends=True)
    lines[255] = lines[255].replace("0/1", "1/1", 1)  # In the window of the third gene.
    calls.write_text("".join(lines))
    refused = command("resume", path, "--workers", 1)
    assert refused.returncode == 2 and "genotypes" in refused.stderr
