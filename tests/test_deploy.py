"""The manifests against the Kubernetes schemas. Nothing here starts a container."""

import re
import subprocess

import jsonpatch
import kubernetes_validate
import pytest
import typer
import yaml

import raybvs
from raybvs.cli.commands import app
from tests.harness import ROOT

DEPLOY = ROOT / "deploy"


def load(name):
    return yaml.safe_load((DEPLOY / "kubernetes" / name).read_text())


def rayjob(overlays):
    patches = [step for name in overlays for step in load(f"{name}/patch.yaml")]
    return jsonpatch.apply_patch(load("base/rayjob.yaml"), patches)


def validate(resource):
    return kubernetes_validate.validate(resource, "1.32", strict=True)


@pytest.mark.parametrize("overlay", [[], ["spot-s3"], ["spot-s3", "spot-scan"]])
def test_pod_templates_fit_the_kubernetes_schema(overlay):
    cluster = rayjob(overlay)["spec"]["rayClusterSpec"]
    assert cluster["enableInTreeAutoscaling"] and cluster["workerGroupSpecs"][0]["replicas"] == 0
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, **group["template"]}
        assert validate(pod)
        pod["spec"]["containers"][0]["misspelt"] = True
        with pytest.raises(kubernetes_validate.ValidationError):
            validate(pod)


def test_the_volume_fits_the_kubernetes_schema():
    assert validate(load("base/volume.yaml"))


def test_the_image_has_the_ray_that_the_job_declares():
    version = re.search(r"ARG RAY_VERSION=(\S+)", (DEPLOY / "Dockerfile").read_text())[1]
    assert rayjob([])["spec"]["rayClusterSpec"]["rayVersion"] == version


def test_the_scans_entrypoint_is_a_command():
    _, name, *words = rayjob(["spot-s3", "spot-scan"])["spec"]["entrypoint"].split()
    assert (
        typer.main.get_command(app).commands[name].make_context(name, words).params["ray"] == "auto"
    )


def test_the_slurm_script_parses_and_outlives_a_node():
    assert "\n#SBATCH --no-kill\n" in (DEPLOY / "slurm.sh").read_text()
    assert subprocess.run(["bash", "-n", DEPLOY / "slurm.sh"], check=False).returncode == 0


def test_the_image_is_tagged_with_the_release():
    pages = [DEPLOY / "Dockerfile", *DEPLOY.rglob("*.yaml"), ROOT / "docs/cluster.md"]
    tags = {tag for page in pages for tag in re.findall(r"raybvs:([\d.]+)", page.read_text())}
    assert tags == {raybvs.__version__}
