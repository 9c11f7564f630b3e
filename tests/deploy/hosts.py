"""Several hosts on one machine, and an S3 server between them.

Each host is a network namespace with a name of its own, joined to a bridge by a veth pair, and sees an empty
disk in place of the client's folder. The bridge is in the namespace of `.ci/with-services`,
from which no route leads out.
"""

import os
import subprocess
from pathlib import Path
from urllib.request import urlopen

from deploy.support import until

INTERFACE = "lan0"  # the bridge here, and the link on each host
HUB = "10.77.0.1"


def ip(words, *prefix):
    subprocess.run([*prefix, "ip", *words.split()], check=True)


def make_bridge(cleanup):
    ip(f"link add {INTERFACE} type bridge")
    cleanup.callback(ip, f"link delete {INTERFACE}")
    ip(f"address add {HUB}/24 dev {INTERFACE}")
    ip(f"link set {INTERFACE} up")


class Host:
    """`enter` is the start of a command that runs there."""

    def __init__(self, number, hidden, cleanup):
        self.name, self.address, self._link = f"node{number}", f"10.77.0.{10 + number}", f"to-node{number}"
        script = f'hostname {self.name} && mount -t tmpfs none "$0" && echo ready && exec cat'
        command = ["unshare", "--net", "--mount", "--uts", "sh", "-c", script, hidden]
        holder = cleanup.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        cleanup.callback(holder.kill)
        assert holder.stdout.readline() == b"ready\n"
        self.enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", "--uts"]
        ip(f"link add {self._link} type veth peer name {INTERFACE} netns {holder.pid}")
        cleanup.callback(ip, f"link delete {self._link}")
        ip(f"link set {self._link} master {INTERFACE} up")
        for words in (
            f"address add {self.address}/24 dev {INTERFACE}",
            f"link set {INTERFACE} up",
            "link set lo up",
        ):
            ip(words, *self.enter)

    def cut_link(self):
        """Packets vanish, and no connection is told."""
        ip(f"link set {self._link} nomaster")


class ObjectStore:
    """A MinIO on the bridge, which can be killed and started again with what it held."""

    endpoint = f"http://{HUB}:9000"

    def __init__(self, folder):
        self._folder, self._server = Path(folder), None
        (self._folder / "objects/runs").mkdir(parents=True)  # a bucket

    def start(self):
        settings = {
            "MINIO_ROOT_USER": os.environ["AWS_ACCESS_KEY_ID"],
            "MINIO_ROOT_PASSWORD": os.environ["AWS_SECRET_ACCESS_KEY"],
            "MINIO_UPDATE": "off",
            "MINIO_BROWSER": "off",
        }
        command = ["minio", "server", "objects", "--address", f"{HUB}:9000", "--certs-dir", "certificates"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._server = subprocess.Popen(command, cwd=self._folder, env=os.environ | settings, **quiet)
        until(self._is_ready, "MinIO to start")

    def kill(self):
        self._server.kill()
        self._server.wait()

    def _is_ready(self):
        try:
            with urlopen(f"{self.endpoint}/minio/health/cluster", timeout=5):
                return True
        except OSError:
            return False
