"""Runs that releases have stored open whole and resume. See tests/stored/make.py."""

import functools
import json
import shutil
import tarfile

import numpy as np
import pytest

import raybvs
from tests import problems
from tests.harness import ROOT, short_runs

pytestmark = short_runs

STORED = ROOT / "tests/stored"
ARCHIVES = sorted(path.name for path in STORED.glob("*-cases.tar.gz"))


@functools.cache
def recorded(archive):
    with tarfile.open(STORED / archive) as file:
        return json.load(file.extractfile("recorded.json"))


RUNS = [(archive, name) for archive in ARCHIVES for name in recorded(archive)["runs"]]


def unpack(archive, name, folder):
    """The run, with its inputs' paths pointing to where those now are."""
    with tarfile.open(STORED / archive) as file:
        wanted = [m for m in file if m.name.startswith(("inputs/", f"runs/{name}/"))]
        file.extractall(folder, wanted, filter="data")
    manifest = folder / "runs" / name / "run.json"
    manifest.write_text(manifest.read_text().replace(recorded(archive)["root"], str(folder)))
    return manifest.parent


def edit(path, part, **values):
    record = json.loads((path / "run.json").read_text())
    record[part] |= values
    (path / "run.json").write_text(json.dumps(record))


def continues_from_its_checkpoint(path):
    """The seed is changed first, or a run that began again would repeat the stored bits."""
    stored = raybvs.open_run(path)
    edit(path, "settings", seed=99)
    resumed = raybvs.resume(path, iterations=stored.info["iterations"] + 1)
    history, draws = stored.info["diagnostics"]["adaptation"], stored.info["draws"] // 128 * 128
    pairs = zip(stored._draws[:4], resumed._draws[:4], strict=True)
    # Draws past the last whole chunk are made again, and may need more slots or fewer.
    widths = ((old, new, min(old.shape[2], new.shape[2])) for old, new in pairs)
    return resumed.info["diagnostics"]["adaptation"][: len(history)] == history and all(
        np.array_equal(old[:, :draws, :width], new[:, :draws, :width], equal_nan=True)
        for old, new, width in widths
    )


@pytest.mark.parametrize(("archive", "name"), RUNS)
def test_a_stored_run_opens_with_the_recorded_values(archive, name, tmp_path):
    summary, expected = raybvs.open_run(unpack(archive, name, tmp_path)).summary, recorded(archive)
    assert summary.select(list(expected["runs"][name])).to_pydict() == expected["runs"][name]


@pytest.mark.parametrize(("archive", "name"), RUNS)
def test_a_stored_run_resumes_from_its_checkpoint(archive, name, tmp_path):
    path = unpack(archive, name, tmp_path)
    assert continues_from_its_checkpoint(path)
    assert raybvs.resume(path).info["state"] == "finished"  # And again, once it is upgraded.


@pytest.mark.parametrize("name", ["files", "warming-up"])
def test_ignoring_the_checkpoint_would_be_caught(name, tmp_path, monkeypatch):
    path, resume = unpack(ARCHIVES[0], name, tmp_path), raybvs.resume

    def forgetful(path, **options):
        shutil.rmtree(path / "checkpoints")
        return resume(path, **options)

    monkeypatch.setattr(raybvs, "resume", forgetful, raising=False)
    assert not continues_from_its_checkpoint(path)


@pytest.mark.parametrize("archive", ARCHIVES)
@pytest.mark.parametrize("name", ["outside-the-working-set", "ladder"])
def test_stored_sums_go_into_the_resumed_estimates(archive, name, tmp_path):
    path = unpack(archive, name, tmp_path)
    stored = raybvs.open_run(path)
    edit(path, "settings", seed=99)
    resumed = raybvs.resume(path, iterations=stored.info["iterations"] + 1)
    assert stored.info["iterations"] == 256 and stored.pip_mcse.max() > 0.02
    np.testing.assert_allclose(resumed.pip, stored.pip, atol=2 / 256)


@pytest.mark.parametrize("archive", ARCHIVES)
def test_other_data_are_refused_by_a_stored_fingerprint(archive, tmp_path):
    path, bed = unpack(archive, "files", tmp_path), tmp_path / "inputs/study.bed"
    data = bytearray(bed.read_bytes())
    data[3] ^= 0b11
    bed.write_bytes(data)
    with pytest.raises(raybvs.InputError, match="differ in the genotypes"):
        raybvs.resume(path)


@pytest.mark.parametrize("name", ["binomial", "tempered", "weighted"])
def test_the_first_stored_runs_go_on_to_the_right_posterior(name, tmp_path):
    with tarfile.open(STORED / "format-1.tar.gz") as file:
        file.extractall(tmp_path, filter="data")
    X, y, covariates = problems.awkward(signal=1.6)
    stored = raybvs.open_run(tmp_path / name)
    assert len(stored.pip) == 9 and len(stored.top_models) and len(stored.covariate_effects) == 3
    assert np.isfinite(stored.predict(X, covariates=covariates)).all()
    total, settings = stored.info["iterations"] + 8000, stored.info["settings"]
    resumed = raybvs.resume(tmp_path / name, iterations=total)
    assert resumed.info["iterations"] == total
    trait = 1.0 * (y > np.median(y)) if settings["family"] == "binomial" else y
    model = {name: settings[name] for name in ("family", "g")}
    fresh = raybvs.fit(X, trait, covariates=covariates, **model)
    np.testing.assert_allclose(resumed.pip, fresh.pip, atol=0.08)


def test_sets_that_format_1_misweighted_are_flagged_until_resumed(tmp_path):
    path = unpack("format-1-cases.tar.gz", "long", tmp_path)
    stored = raybvs.open_run(path)
    assert "too much weight" in " ".join(stored.info["warnings"])
    resumed = raybvs.resume(path)
    assert resumed.info["iterations"] == stored.info["iterations"]
    assert "too much weight" not in " ".join(raybvs.open_run(path).info["warnings"])
    assert not np.array_equal(resumed.model_size, stored.model_size)


def test_each_format_has_a_release_of_its_own(tmp_path):
    info = raybvs.fit(*problems.awkward()[:2], out=tmp_path).info
    assert info["raybvs_version"].split(".")[1] == str(info["format_version"])
