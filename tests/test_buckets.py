"""Run folders and inputs in object stores, through the real client and servers on loopback."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

import raybvs
from raybvs.system import cloud
from raybvs.system.store.folder import open_folder
from raybvs.system.store.lease import Lease
from tests import problems
from tests.harness import differences, short_runs, wait_for

RUN = {"chains": 2, "warmup": 100, "iterations": 200, "workers": 1}


@pytest.fixture(autouse=True)
def no_credentials(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in [n for n in os.environ if n.startswith(("AWS_", "GOOGLE_", "GCE_", "AZURE_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def azure(monkeypatch, tmp_path):
    """Microsoft's emulator, with a container called runs."""
    if not shutil.which("azurite-blob"):
        pytest.skip("needs azurite, from npm")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = f"--blobPort {port} --inMemoryPersistence --disableTelemetry --skipApiVersionCheck"
    key = "dGVzdGluZw=="
    environment = os.environ | {"AZURITE_ACCOUNTS": f"tests:{key}"}
    server = subprocess.Popen(["azurite-blob", "--silent", *flags.split()], env=environment)
    try:
        wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0, server)
        url = f"http://127.0.0.1:{port}/tests"
        blob = pytest.importorskip("azure.storage.blob")
        blob.BlobServiceClient(url, {"account_name": "tests", "account_key": key}).create_container(
            "runs"
        )
        for name, value in {"ENDPOINT": url, "ACCOUNT_NAME": "tests", "ACCOUNT_KEY": key}.items():
            monkeypatch.setenv(f"AZURE_STORAGE_{name}", value)
        yield
    finally:
        server.kill()
        server.wait()


@pytest.mark.parametrize("scheme", ["s3", "gs", pytest.param("az", marks=pytest.mark.slow)])
@short_runs
def test_a_run_from_a_bucket_to_a_bucket_is_one_on_disk(scheme, study, tmp_path, request):
    request.getfixturevalue("azure" if scheme == "az" else "store")
    inputs, out = open_folder(f"{scheme}://runs/in"), f"{scheme}://runs/trait#2 ?%41"
    for suffix in ("bed", "bim", "fam"):
        inputs.write(f"wide.{suffix}", Path(f"{study}.{suffix}").read_bytes())
    inputs.write("wide2.bed", b"another set")
    raybvs.fit(f"{inputs.location}/wide", out=out, **RUN | {"iterations": 130})
    assert raybvs.resume(out, iterations=200).info["inputs"]["data"] == (f"{inputs.location}/wide",)
    raybvs.fit(study, out=tmp_path / "disk", **RUN)
    assert not differences(open_folder(out), open_folder(tmp_path / "disk"))
    assert open_folder(f"{scheme}://runs").names() == ["in", "trait#2 ?%41"]
    assert not inputs.create("wide.bed", b"other")


def test_wildcards_regions_and_missing_inputs(store, tmp_path):
    (X, y), folder = problems.wide(p=40), open_folder("s3://runs")
    for part in (0, 1):
        names = [f"v{part}_{j}" for j in range(20)]
        problems.write_plink(tmp_path / f"chr{part}", X[:, 20 * part :][:, :20], y, names)
    for path in tmp_path.glob("chr*"):
        folder.write(path.name, path.read_bytes())
    folder.write("regions.txt", b"1:1-500\n")
    found = raybvs.scan("s3://runs/chr*.bed", regions="s3://runs/regions.txt", workers=1)
    assert found.analyses["p"].to_pylist() == [10]
    for data, pheno in (("s3://runs/chr9", None), ("s3://runs/chr0", "s3://runs/absent")):
        with pytest.raises(raybvs.InputError, match=f"{pheno or data} does not exist"):
            raybvs.fit(data, pheno=pheno)


@pytest.mark.parametrize("seconds", [3, pytest.param(120, marks=pytest.mark.slow)])
def test_a_store_that_fails_delays_a_write(seconds, store):
    with Lease(folder := open_folder("s3://runs/a")) as lease:
        store.fail_for(seconds)
        folder.write("progress.json", b"1")
        lease.check()
    assert store.refused and folder.read("progress.json") == b"1"


def test_a_store_that_has_never_answered_is_reported(store, monkeypatch):
    monkeypatch.setattr(cloud, "_FIRST_CONTACT_SECONDS", 0.1)
    store.fail_for(10**6)
    with pytest.raises(raybvs.RunError, match="Cannot use s3://runs/a"):
        raybvs.open_run("s3://runs/a")


def test_a_lease_that_lands_but_is_said_to_have_failed_is_ours(store):
    store.lies = 1
    with Lease(open_folder("s3://runs/a")) as lease:
        lease.check()
    assert store.lies == 0


def test_the_endpoint_for_s3_alone_and_a_ban_on_http_are_obeyed(store, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", os.environ["AWS_ENDPOINT_URL"])
    monkeypatch.setenv("AWS_ENDPOINT_URL", "https://127.0.0.1:9")
    assert open_folder("s3://runs/a").names() == []
    monkeypatch.setenv("AWS_ALLOW_HTTP", "false")
    with pytest.raises(raybvs.RunError):
        open_folder("s3://runs/a").names()


@pytest.mark.parametrize(
    ("scheme", "variables"),
    [
        ("s3", {"AWS_CONTAINER_CREDENTIALS_FULL_URI": "http://127.0.0.1:9"}),
        ("s3", {"AWS_WEB_IDENTITY_TOKEN_FILE": "token"}),
        ("s3", {"AWS_SKIP_SIGNATURE": "false"}),
        ("gs", {"GOOGLE_SKIP_SIGNATURE": "true"}),
        ("az", {"AZURE_STORAGE_ACCOUNT_NAME": "a", "AZURE_CLIENT_ID": "b"}),
    ],
)
def test_half_a_credential_is_refused_before_any_client_exists(scheme, variables, monkeypatch):
    monkeypatch.setattr(cloud.Bucket, "_connect", lambda self: pytest.fail("a client was made"))
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(raybvs.InputError, match="needs credentials"):
        open_folder(f"{scheme}://runs/a")
