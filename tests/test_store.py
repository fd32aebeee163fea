"""The run folder under crashes, damage, rivals and other releases."""

import errno
import json
import math
import os
import re
import shutil
import threading

import numpy as np
import pytest
import xarray
from scipy import special

import raybvs
from raybvs.data.matrices.matrix import Matrix
from raybvs.jobs.run import session
from raybvs.models import prior
from raybvs.models.scoring import rao_blackwell
from raybvs.system.store import format1, lease, trace
from raybvs.system.store.folder import LocalFolder, open_folder
from tests import problems
from tests.harness import capped_runs, differences, files_under, short_runs

pytestmark = short_runs

RUN = {"chains": 2, "warmup": 40, "iterations": 300, "workers": 1, "checkpoint_interval": 0}
RUN |= {"options": {"thin": 1}}
DATA = problems.wide(n=60, p=40)


class Crash(BaseException):
    pass


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole")
    raybvs.fit(*DATA, out=path, **RUN)
    return path


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


@pytest.mark.slow
def test_a_crash_at_every_kind_of_write_is_survived(whole, tmp_path, monkeypatch):
    """The process "dies" at a write: that one is left half done, and no later one happens."""
    monkeypatch.setattr(session, "_PROGRESS_SECONDS", 0.0)  # Or the clock would count the writes.
    write, delete, seen, crash = LocalFolder.write, LocalFolder.delete, [], {}

    def cutting(original):
        def cut(folder, key, *args, **options):
            if not key.startswith("lease"):
                seen.append((original.__name__, re.sub(r"\d+", "#", key)))
                if crash and (crash["done"] or seen.count(crash["kind"]) > crash["after"]):
                    if args and not crash["done"]:
                        write(folder, key + ".dead.partial", b"half")
                    crash["done"] = True
                    raise Crash
            original(folder, key, *args, **options)

        return cut

    monkeypatch.setattr(LocalFolder, "write", cutting(write))
    monkeypatch.setattr(LocalFolder, "delete", cutting(delete))
    raybvs.fit(*DATA, out=tmp_path / "watched", **RUN)
    kinds, rng = {kind: seen.count(kind) for kind in seen}, np.random.default_rng(0)
    assert len(kinds) > 25
    for index, (kind, count) in enumerate(sorted(kinds.items())):
        path = tmp_path / str(index)
        seen.clear()
        crash.update(kind=kind, after=rng.integers(count), done=False)
        with pytest.raises(Crash):
            raybvs.fit(*DATA, out=path, **RUN)
        crash.clear()
        raybvs.fit(*DATA, out=path, **RUN | {"checkpoint_interval": 30})
        assert not differences(open_folder(whole), open_folder(path)), kind
        assert not list(path.rglob("*.partial"))


def test_a_damaged_checkpoint_falls_back_to_the_one_before(whole, copy):
    newest = max((copy / "checkpoints").iterdir())
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 1
    newest.write_bytes(data)
    with pytest.warns(UserWarning, match=f"{newest.name} is damaged"):
        raybvs.resume(copy)
    assert not differences(open_folder(whole), open_folder(copy))


def test_a_full_disk_stops_the_run_and_leaves_it_resumable(whole, tmp_path, monkeypatch):
    replace, room = os.replace, [60]

    def filling(source, target):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(raybvs.RunError, match="disk is full"):
        patch.setattr(os, "replace", filling)
        raybvs.fit(*DATA, out=tmp_path, **RUN)
    raybvs.resume(tmp_path)
    assert not differences(open_folder(whole), open_folder(tmp_path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "--seed was 0 and is now 4"),
        ({"g": 2}, "--g was the default and is now 2"),
        ({"options": {"thin": 3}}, "--option was"),
        ({"y": DATA[1] + 1}, "differ in the trait"),
        ({"X": DATA[0][:, ::-1]}, "differ in the genotypes"),
        ({"X": DATA[0][:, 1:]}, "had 40 variables, and these have 39"),
        ({"covariates": np.arange(60.0)}, "differ in the covariates"),
    ],
)
def test_another_run_is_refused_by_name_and_nothing_changes(change, message, copy):
    before = files_under(copy)
    with pytest.raises(raybvs.InputError, match=message):
        raybvs.fit(**{"X": DATA[0], "y": DATA[1], "out": copy} | RUN | change)
    assert files_under(copy) == before


def test_a_folder_that_is_not_a_run_is_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    for out in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(raybvs.InputError, match=r"not a raybvs run|cannot be a run folder"):
            raybvs.fit(*DATA, out=out)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


def test_a_newer_format_is_refused_by_name(copy):
    (copy / "run.json").write_text(json.dumps({"format_version": 99}))
    for action in (raybvs.open_run, raybvs.resume):
        with pytest.raises(raybvs.InputError, match="format version 99"):
            action(copy)


def test_the_trace_opens_in_xarray_and_matches_the_result(whole):
    trace, result = (
        xarray.open_zarr(whole / "trace.zarr", consolidated=False),
        raybvs.open_run(whole),
    )
    assert (trace.sizes["chain"], trace.sizes["draw"], trace.sizes["round"]) == (2, 300, 20)
    sizes = trace["stats"].sel(statistic="size")
    assert ((trace["variable"] >= 0).sum("slot") == sizes).all()
    np.testing.assert_array_equal(sizes, result.to_arviz().posterior["size"])
    assert trace["adaptation"].sel(parameter="omega")[0] == 0.5


class TestLease:
    @pytest.fixture(autouse=True)
    def from_another_host(self, monkeypatch):
        monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)
        monkeypatch.setattr(lease.Holder, "fate", lambda holder: "unknown")

    def test_a_beating_holder_keeps_others_out(self, tmp_path, monkeypatch):
        monkeypatch.setattr(lease, "TERM_SECONDS", math.inf)
        folder = open_folder(tmp_path)
        with lease.Lease(folder), pytest.raises(raybvs.InputError, match="in use"):
            lease.Lease(folder).__enter__()
        with lease.Lease(folder) as second:
            second.check()

    def test_a_silent_holder_is_replaced_and_cannot_commit(self, tmp_path, monkeypatch):
        monkeypatch.setattr(lease, "TERM_SECONDS", 0.2)
        folder = open_folder(tmp_path)
        silent = lease.Lease(folder)
        silent._heart = threading.Thread(target=lambda: None)
        with silent, lease.Lease(folder) as successor:
            successor.check()
            with pytest.raises(raybvs.RunError, match="taken over"):
                silent.check()


@pytest.mark.parametrize("scale", [1.0, 0.9], ids=["calls", "dosages"])
def test_the_fingerprint_is_of_values_not_of_layout_or_rounding(scale, tmp_path, monkeypatch):
    run = {"out": tmp_path, "rank_normal": True, **RUN}
    first = raybvs.fit(DATA[0] * scale, DATA[1], **run)
    monkeypatch.setattr(Matrix.__module__ + ".BLOCK_BYTES", 1024)
    monkeypatch.setattr(special, "ndtri", lambda x, exact=special.ndtri: exact(x) * (1 + 1e-15))
    again = raybvs.fit(np.asfortranarray(DATA[0] * scale), DATA[1], **run)
    assert again.info["fingerprint"] == first.info["fingerprint"]
    changed = DATA[0] * scale
    changed[59, 39] = 0 if changed[59, 39] else scale
    with pytest.raises(raybvs.InputError, match="differ in the genotypes"):
        raybvs.fit(changed, DATA[1], **run)


@capped_runs
def test_a_resumed_run_obeys_its_stored_prior_when_defaults_have_changed(
    whole, tmp_path, monkeypatch
):
    raybvs.fit(*DATA, out=tmp_path, **RUN | {"iterations": 128})
    monkeypatch.setattr(prior, "DEFAULT_EXPECTED_SIZE", 1.0)
    monkeypatch.setattr(prior, "DEFAULT_SIZE_CAP", 7)
    assert raybvs.fit(*DATA, **RUN).info["prior"] != raybvs.open_run(whole).info["prior"]
    raybvs.resume(tmp_path, iterations=200)
    raybvs.fit(*DATA, out=tmp_path, **RUN)
    assert not differences(open_folder(whole), open_folder(tmp_path))


def test_a_resumed_run_keeps_the_threshold_that_its_sums_were_made_with(tmp_path, monkeypatch):
    run = RUN | {"options": {"thin": 1, "working_set": 8}}
    whole = raybvs.fit(*DATA, **run)
    raybvs.fit(*DATA, out=tmp_path, **run | {"iterations": 128})
    monkeypatch.setattr(rao_blackwell, "SMALL", 0.2)
    assert not np.array_equal(raybvs.fit(*DATA, **run).pip, whole.pip)
    np.testing.assert_array_equal(raybvs.resume(tmp_path, iterations=300).pip, whole.pip)


def test_the_trace_is_laid_out_as_in_format_1():
    for name in ("CHUNK_DRAWS", "CHUNK_SLOTS", "STATISTICS"):
        assert getattr(trace, name) == getattr(format1, name)


def test_one_option_spelt_in_two_ways_is_one_run(tmp_path):
    spellings = [{"swaps": 2, "working_set": 30}, {"swaps": "2.0", "working-set": "30"}]
    for options in spellings:
        result = raybvs.fit(*DATA, out=tmp_path, **RUN | {"options": options})
    assert result.info["sampler"]["options"]["swaps"] == 2.0


def test_late_writes_from_lost_actors_change_nothing(tmp_path, monkeypatch):
    """Whole rounds of a longer run land after a shorter one has ended within the first of them."""
    late, write = [], trace.write_chunk
    with monkeypatch.context() as patch:
        patch.setattr(trace, "write_chunk", lambda *args: (late.append(args), write(*args)))
        raybvs.fit(*DATA, out=tmp_path / "longer", **RUN | {"iterations": 1024})
    folder = open_folder(tmp_path / "run")
    before = raybvs.fit(*DATA, out=folder.location, **RUN)
    for _, chain, chunk, draws in late:
        write(folder, chain, chunk, draws)
    assert len(late) == 16
    np.testing.assert_equal(raybvs.open_run(folder.location)._draws, before._draws)
    raybvs.resume(folder.location, iterations=600)
    raybvs.fit(*DATA, out=tmp_path / "calm", **RUN | {"iterations": 600})
    assert not differences(open_folder(tmp_path / "calm"), folder)


def test_parts_of_a_wide_uncommitted_chunk_never_join_later_draws(copy):
    wide = trace.Draws(
        np.full((128, 70), 39), np.ones((128, 70)), np.ones((128, 1)), np.ones((128, 8))
    )
    trace.write_chunk(open_folder(copy), 0, 4, wide)
    raybvs.resume(copy, iterations=1000)
    read = trace.read(
        open_folder(copy), trace.Extent(2, 1000, 70), trace.Labels(("intercept",), trace.STATISTICS)
    )
    assert ((read.variable >= 0).sum(axis=2) == read.stat("size")).all()
