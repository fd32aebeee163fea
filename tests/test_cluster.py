"""Runs on a real Ray and a real S3 server, disturbed in every way, against an undisturbed one."""

import ipaddress
import os
import shlex
import signal
import subprocess
import sys
import textwrap

import numpy as np
import psutil
import pytest
import yaml

import raybvs
from raybvs.data.matrices.columns import PACKED
from raybvs.data.matrices.matrix import column_bytes
from raybvs.jobs.execution.cluster.connection import sealed_environment
from raybvs.system.machine import memory
from raybvs.system.store.folder import open_folder
from tests import problems
from tests.cluster import LoopbackCluster
from tests.harness import (
    COMMAND,
    ENDLESS,
    ROOT,
    beyond,
    command,
    differences,
    launch,
    saved_analyses,
    saved_iterations,
    scan_tables,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]

MANY = ["--chains", 4, "--warmup", 300]
SWEEPING = ["--chains", 1, "--sampler", "wtgs", "--option", "working_set=64", "--option", "thin=1"]
SWEEPING += ["--warmup", 60]


def on_threads(study, path, flags, total):
    assert command("run", study, "--out", path, *flags, "--iterations", total).returncode == 0
    return open_folder(path)


def assert_as_if_undisturbed(study, path, flags):
    total = beyond(open_folder(path))
    calm = on_threads(study, path.with_name("calm"), flags, total)
    assert not differences(calm, on_threads(study, path, flags, total))


@pytest.fixture(scope="module")
def cluster():
    cluster = LoopbackCluster()
    yield cluster
    cluster.close()


def stop(process):
    process.terminate()
    _, errors = process.communicate()
    assert process.returncode == 128 + signal.SIGTERM, errors
    return errors


def progress(folder, process):
    """Wait until three more checkpoints with samples are in, so that the actors are at work."""
    for _ in range(3):
        before = max(saved_iterations(folder), 0)
        wait_for(lambda before=before: saved_iterations(folder) > before, process)


def test_embedded_ray_keeps_to_loopback_and_survives_a_kill_on_s3(study, store, tmp_path):
    folder = open_folder("s3://runs/a/run")
    arguments = ["run", study, "--out", folder.location, *MANY, "--ray", "local"]
    process = launch(*arguments, *ENDLESS)
    progress(folder, process)
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    sockets = [c for member in family if member.is_running() for c in member.net_connections()]
    addresses = [ipaddress.ip_address(end.ip) for c in sockets for end in (c.laddr, c.raddr) if end]
    assert addresses and all((getattr(a, "ipv4_mapped", None) or a).is_loopback for a in addresses)
    assert "State: running" in command("status", folder.location).stdout
    process.kill()
    process.communicate()
    total = beyond(folder)
    assert command(*arguments, "--iterations", total, "--workers", 99).returncode == 0
    assert not differences(on_threads(study, tmp_path, MANY, total), folder)
    assert raybvs.open_run(folder.location).info["iterations"] == total


def test_a_chain_actor_the_driver_and_a_node_die(study, cluster, tmp_path):
    cluster.ask("resize", 2)
    folder = open_folder(tmp_path / "run")
    flags = [*MANY, *ENDLESS, "--ray", cluster.address, "--workers", 3]
    process = launch("run", study, "--out", folder.location, *flags, env=cluster.env)
    progress(folder, process)
    assert len({node for name, _, node in cluster.ask("actors") if "worker" in name}) == 2
    assert cluster.ask("kill", "worker-0") or cluster.ask("kill", "worker-1")
    progress(folder, process)
    assert cluster.ask("kill", "driver")
    progress(folder, process)
    cluster.ask("resize", 1)
    progress(folder, process)
    errors = stop(process)
    assert "more than the cluster's 2 CPUs" in errors
    assert errors.count("Lost an actor") >= 3 and "1 chain actors" in errors
    assert_as_if_undisturbed(study, tmp_path / "run", MANY)


def test_a_scan_loses_a_node_gains_one_and_is_killed(cluster, tmp_path):
    cluster.ask("resize", 2)
    flags = [
        "scan",
        *problems.write_genes(tmp_path, 160)[3],
        "--window",
        40,
        "--checkpoint-interval",
        0,
    ]
    hurt = [*flags, "--out", tmp_path / "hurt", "--ray", cluster.address]
    process = launch(*hurt, env=cluster.env)
    wait_for(lambda: saved_analyses(tmp_path / "hurt"), process)
    cluster.ask("resize", 1)
    before = saved_analyses(tmp_path / "hurt")
    wait_for(lambda: saved_analyses(tmp_path / "hurt") > before or process.poll() == 0)
    process.kill()
    process.communicate()
    cluster.ask("resize", 2)
    assert command(*hurt, env=cluster.env).returncode == 0
    assert command(*flags, "--out", tmp_path / "calm").returncode == 0
    assert scan_tables(tmp_path / "hurt") == scan_tables(tmp_path / "calm")


def test_a_shard_dies_under_a_sweeping_chain(study, cluster, tmp_path):
    cluster.ask("resize", 2)
    folder = open_folder(tmp_path / "b")
    flags = [*SWEEPING, *ENDLESS, "--ray", cluster.address, "--shards", 1]
    process = launch("run", study, "--out", tmp_path / "b", *flags, env=cluster.env)
    wait_for(lambda: saved_iterations(folder) > 0, process)
    assert cluster.ask("kill", "worker-1")
    progress(folder, process)
    errors = stop(process)
    assert "1 chain actors and 1 shard actors" in errors and "Lost an actor" in errors
    assert_as_if_undisturbed(study, tmp_path / "b", SWEEPING)


def test_an_error_that_would_recur_stops_the_run_with_its_cause(study, cluster, tmp_path):
    cluster.ask("resize", 0)  # The run waits for a CPU while the fault is prepared.
    process = launch(
        "run", study, "--out", tmp_path, *MANY, "--ray", cluster.address, env=cluster.env
    )
    wait_for((tmp_path / "variables.parquet").exists, process)
    (tmp_path / "trace.zarr").write_text("a file where the chains need a folder")
    cluster.ask("resize", 1)
    _, errors = process.communicate()
    assert process.returncode == 1 and "Cannot write" in errors and "Traceback" not in errors


def test_workers_that_cannot_see_the_folder_say_so_at_the_start(study, cluster, tmp_path):
    cluster.ask("resize", 1)
    # This path leads to the working directory of whichever process follows it.
    flags = ["--out", "/proc/self/cwd/private-run", "--ray", cluster.address]
    done = command("run", study, *flags, env=cluster.env, cwd=tmp_path)
    assert done.returncode == 2 and "cannot see the run folder" in done.stderr


def test_the_rayjob_entrypoint_recovers_from_a_lost_head(tmp_path):
    job = yaml.safe_load((ROOT / "deploy/kubernetes/base/rayjob.yaml").read_text())
    (tmp_path / "data").mkdir()
    problems.write_plink(tmp_path / "data/study", *problems.wide())
    _, *words = shlex.split(job["spec"]["entrypoint"].replace("/shared", str(tmp_path)))
    at = words.index("--precision")  # The test sets the goal.
    del words[at : at + 2]
    out, flags = words[words.index("--out") + 1], ["--chains", "4", "--warmup", "300"]
    local = [word for word in words if word not in ("--ray", "auto")]
    local[local.index(out)] = str(tmp_path / "threads")
    goal = ENDLESS
    for attempt, nodes in enumerate((2, 1)):  # Each retry of a RayJob builds a new cluster.
        cluster = LoopbackCluster()
        try:
            cluster.ask("resize", nodes)
            environment = os.environ | cluster.env | {"RAY_ADDRESS": cluster.address}
            process = subprocess.Popen([*COMMAND, *words, *flags, *map(str, goal)], env=environment)
            if attempt == 0:
                wait_for(lambda: saved_iterations(open_folder(out)) > 0, process)
                process.kill()
            assert process.wait() == (0 if attempt else -signal.SIGKILL)
            goal = goal if attempt else ["--iterations", beyond(open_folder(out))]
        finally:
            cluster.close()
    assert command(*local, *flags, *goal).returncode == 0
    assert not differences(open_folder(tmp_path / "threads"), open_folder(out))


def test_a_time_limit_halts_actors_in_a_round_that_would_never_end(study, cluster, tmp_path):
    cluster.ask("resize", 2)
    flags = ["--warmup", 0, "--option", f"thin={10**12}", "--max-time", 3, "--ray", cluster.address]
    done = command("run", study, "--out", tmp_path, *flags, env=cluster.env)
    assert done.returncode == 0 and "Stopped by the time limit" in done.stdout


def test_analyses_share_a_source_and_its_actors(cluster, tmp_path):
    cluster.ask("resize", 2)
    script = """
        import sys
        from tests.test_extending import Resources, share_a_team

        teams = share_a_team(Resources(workers=2, ray=sys.argv[1]), sys.argv[2])
        first, second = ({team.driver, *team.workers, *team.pending.values()} for team in teams)
        assert first == second and len(first) == 3
    """
    arguments = [sys.executable, "-c", textwrap.dedent(script), cluster.address, tmp_path]
    assert subprocess.run(arguments, cwd=ROOT, env=os.environ | cluster.env).returncode == 0


def test_a_background_gives_the_same_bits_on_ray(study, cluster, tmp_path):
    cluster.ask("resize", 2)
    flags, ray = [*MANY, "--background"], ["--ray", cluster.address, "--iterations", 2000]
    assert (
        command("run", study, "--out", tmp_path / "ray", *flags, *ray, env=cluster.env).returncode
        == 0
    )
    calm = on_threads(study, tmp_path / "threads", flags, 2000)
    assert not differences(calm, open_folder(tmp_path / "ray"))


@pytest.mark.parametrize("name", ["set.bed", "ld.npy"])
def test_summary_statistics_give_the_same_bits_on_ray(name, cluster, tmp_path, save):
    cluster.ask("resize", 2)
    X, z = problems.region()
    problems.write_plink(tmp_path / "set", X)
    np.save(tmp_path / "ld.npy", np.corrcoef(X.T))
    flags = [
        "--sumstats",
        save(problems.table([["Z"], *z[:, None]])),
        "--n",
        9000,
        "--panel-size",
        400,
    ]
    ray = ["--ray", cluster.address, "--iterations", 2000, "--out", tmp_path / "ray"]
    assert command("run", tmp_path / name, *flags, *ray, env=cluster.env).returncode == 0
    calm = on_threads(tmp_path / name, tmp_path / "threads", flags, 2000)
    assert not differences(calm, open_folder(tmp_path / "ray"))


def test_three_nodes_share_a_matrix_and_one_is_lost(cluster, tmp_path):
    """Its 1,200 columns take 15 MB, and no process has room for more than half."""
    data, n, p = tmp_path / "study", 50_000, 1200
    assert command("simulate", "--out", data, "--n", n, "--p", p, "--causal", 3).returncode == 0
    limit = memory.needed_beside(p) + p // 2 * column_bytes(PACKED, n)
    flags = ["--chains", 2, "--sampler", "regions", "--warmup", 20, "--option", "thin=1"]
    cluster.ask("resize", 3)
    folder, where = open_folder(tmp_path / "run"), ["--ray", cluster.address, "--memory", limit]
    process = launch(
        "run", data, "--out", folder.location, *flags, *ENDLESS, *where, env=cluster.env
    )
    progress(folder, process)
    assert len({node for name, _, node in cluster.ask("actors") if name.endswith("shard")}) == 3
    cluster.ask("resize", 2)
    progress(folder, process)
    errors = stop(process)
    assert "3 nodes own the columns; none has over 33%" in errors
    assert "2 nodes own the columns; none has over 50%" in errors
    assert_as_if_undisturbed(data, tmp_path / "run", flags)


def test_regions_on_ray_with_the_matrix_in_memory(study, cluster, tmp_path):
    cluster.ask("resize", 2)
    flags = ["--chains", 3, "--slab", "mixture", "--warmup", 50]
    where = ["--out", tmp_path / "ray", "--ray", cluster.address, "--iterations", 400]
    done = command("run", study, *flags, *where, env=cluster.env)
    assert done.returncode == 0, done.stderr
    assert not differences(
        on_threads(study, tmp_path / "calm", flags, 400), open_folder(tmp_path / "ray")
    )


def test_a_run_asks_for_the_cpus_it_can_use_and_takes_on_a_node(study, cluster, tmp_path):
    cluster.ask("resize", 1)
    folder = open_folder(tmp_path / "run")
    process = launch(
        "run",
        study,
        "--out",
        folder.location,
        *MANY,
        *ENDLESS,
        "--ray",
        cluster.address,
        env=cluster.env,
    )
    progress(folder, process)
    assert cluster.ask("waiting") == 3
    cluster.ask("resize", 2)
    while "2 chain actors" not in process.stderr.readline():
        assert process.poll() is None
    progress(folder, process)
    stop(process)
    assert_as_if_undisturbed(study, tmp_path / "run", MANY)


def test_sigterm_saves_the_run_though_every_node_has_gone(study, cluster, tmp_path):
    """Otherwise it would wait for a node, and end with another status."""
    cluster.ask("resize", 1)
    folder, flags = open_folder(tmp_path / "run"), [*MANY, *ENDLESS, "--ray", cluster.address]
    process = launch("run", study, "--out", folder.location, *flags, env=cluster.env)
    progress(folder, process)
    cluster.ask("resize", 0)
    assert "Continue with" in stop(process)
    assert raybvs.open_run(folder.location).info["state"] == "interrupted"
    process = launch("run", study, "--out", folder.location, *flags, env=cluster.env)
    wait_for(lambda: cluster.ask("waiting"), process)
    stop(process)
    assert_as_if_undisturbed(study, tmp_path / "run", MANY)


def test_many_chains_are_summed_to_the_same_bits_on_any_workers(study, cluster, tmp_path):
    cluster.ask("resize", 3)
    flags = ["--chains", 75, "--warmup", 20, "--option", "thin=1"]
    where = ["--out", tmp_path / "ray", "--ray", cluster.address, "--iterations", 300]
    assert command("run", study, *flags, *where, env=cluster.env).returncode == 0
    on_threads(study, tmp_path / "calm", flags, 128)
    assert not differences(
        on_threads(study, tmp_path / "calm", flags, 300), open_folder(tmp_path / "ray")
    )


@pytest.mark.parametrize("order", ["theirs ours", "ours theirs"])
def test_a_local_ray_and_a_programs_own_work_in_either_order(order, tmp_path):
    script = """
        import sys, ray, raybvs
        from tests import problems

        def ours():
            assert raybvs.fit(*problems.wide(p=60), ray="local", chains=2, workers=1).converged

        def theirs():
            ray.init("local", num_cpus=1, num_gpus=0, resources={"TPU": 0}, include_dashboard=False)
            assert ray.get(ray.remote(lambda: 7).remote()) == 7
            ray.shutdown()

        for name in sys.argv[1:]:
            globals()[name]()
    """
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # So that theirs contacts nothing.
    environment = os.environ | sealed_environment() | {"HOME": str(tmp_path)}
    arguments = [sys.executable, "-c", textwrap.dedent(script), *order.split()]
    assert subprocess.run(arguments, cwd=ROOT, env=environment).returncode == 0


def test_the_matrix_is_not_copied_back_from_the_object_store(cluster):
    script = """
        import sys, numpy as np
        from raybvs.jobs.execution.team import open_team
        from raybvs.settings import Resources
        from raybvs.data.matrices.storage import Storage

        storage = Storage([np.ones((100, 1000))])
        with open_team(storage, Resources(ray=sys.argv[1]), print) as team:
            team.rest()
            assert storage.blocks[0].all() and not storage.blocks[0].flags.owndata
        assert storage.nbytes == 0
    """
    arguments = [sys.executable, "-c", textwrap.dedent(script), cluster.address]
    assert subprocess.run(arguments, env=os.environ | cluster.env).returncode == 0
