"""The manifests against the Kubernetes schemas. Nothing here starts a container."""

import re
import subprocess

import jsonpatch
import kubernetes_validate
import pytest
import yaml

from tests.harness import ROOT

DEPLOY = ROOT / "deploy"


def load(name):
    return yaml.safe_load((DEPLOY / "kubernetes" / name).read_text())


def rayjob(overlay):
    return jsonpatch.apply_patch(load("base/rayjob.yaml"), load(overlay) if overlay else [])


def validate(resource):
    return kubernetes_validate.validate(resource, "1.32", strict=True)


@pytest.mark.parametrize("overlay", [None, "spot-s3/patch.yaml"])
def test_pod_templates_fit_the_kubernetes_schema(overlay):
    cluster = rayjob(overlay)["spec"]["rayClusterSpec"]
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
    assert rayjob(None)["spec"]["rayClusterSpec"]["rayVersion"] == version


def test_the_slurm_script_parses():
    assert subprocess.run(["bash", "-n", DEPLOY / "slurm.sh"], check=False).returncode == 0
