"""A real multi-node Ray on loopback, in a process of its own, that tests can injure.

Run as a script, it reads commands from standard input and answers each with a line.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys

import psutil

from raybvs.jobs.execution.cluster.connection import sealed_environment


class LoopbackCluster:
    """A head with no CPUs, and worker nodes of one CPU each."""

    def __init__(self):
        self.env = sealed_environment() | {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": os.urandom(16).hex(),
        }
        self.process = subprocess.Popen(
            [sys.executable, __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | self.env,
        )
        self.address = self.ask("address")

    def ask(self, *words):
        print(json.dumps(words), file=self.process.stdin, flush=True)
        if line := self.process.stdout.readline():
            return json.loads(line)
        raise RuntimeError("the cluster has stopped")

    def close(self):
        self.process.communicate()


def _title(process):
    with contextlib.suppress(psutil.Error):
        return "".join(process.cmdline()[:1])
    return ""


class _Server:
    def __init__(self):
        import ray
        from ray.cluster_utils import Cluster

        quick = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 1000}
        self.common = {"num_gpus": 0, "resources": {"TPU": 0}, "object_store_memory": 200 * 2**20}
        head = {"num_cpus": 0, "include_dashboard": False, "_system_config": quick}
        self.ray, self.nodes = ray, []
        self.cluster = Cluster(initialize_head=True, head_node_args=self.common | head)
        ray.init(address=self.cluster.address, logging_level="ERROR", log_to_driver=False)

    def address(self):
        return self.cluster.address

    def resize(self, count):
        """Nodes that go are killed without warning, the busy ones first."""
        while len(self.nodes) > count:
            self.cluster.remove_node(self.nodes.pop(0), allow_graceful=False)
        while len(self.nodes) < count:
            self.nodes.append(self.cluster.add_node(num_cpus=1, **self.common))

    def actors(self):
        """The name, process and node of each live actor."""
        table = self.ray._private.state.actors().values()
        return [
            (a["Name"], a["Pid"], a["Address"]["NodeID"]) for a in table if a["State"] == "ALIVE"
        ]

    def waiting(self):
        """How many workers wait for a CPU. An autoscaler adds nodes for those."""
        table = self.ray._private.state.actors().values()
        return sum(a["State"] == "PENDING_CREATION" and "worker" in a["Name"] for a in table)

    def kill(self, part):
        """An actor with that in its name. With no actors, "worker" is one that runs a task."""
        actors = self.actors()
        if not actors and part == "worker":
            family = psutil.Process().children(recursive=True)
            actors = [(part, p.pid, None) for p in family if "_run_on_ray" in _title(p)]
        for name, pid, _ in actors:
            if part in name:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                    return True
        return False


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Ray's threads print too, and would break into an answer's line.
    server = _Server()
    try:
        for line in sys.stdin:
            method, *arguments = json.loads(line)
            print(json.dumps(getattr(server, method)(*arguments)), file=answers, flush=True)
    finally:
        server.ray.shutdown()
        server.cluster.shutdown()
