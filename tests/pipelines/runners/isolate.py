"""`make pipelines`: runs this folder's tests in a network namespace that has only loopback.

act opens a socket towards a public address when it starts, so no runner starts outside one.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys

_SET_FLAGS, _UP = 0x8914, 1
_TESTS = (
    "tests/pipelines/runners/test_github_workflows.py",
    "tests/pipelines/runners/test_gitlab_pipeline.py",
)


def is_isolated():
    return [name for _, name in socket.if_nameindex() if not _is_a_dormant_tunnel(name)] == ["lo"]


def _is_a_dormant_tunnel(name):
    """Some kernels put these in every namespace, switched off."""
    return name.rstrip("0") in (
        "tunl",
        "sit",
        "gre",
        "gretap",
        "erspan",
        "ip_vti",
        "ip6_vti",
        "ip6tnl",
        "ip6gre",
    )


def main(wheels, *arguments):
    if os.environ.get("KEYCTL_WHEELS"):
        with socket.socket() as probe:
            fcntl.ioctl(probe, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
        return subprocess.call([sys.executable, "-m", "pytest", "-n", "2", *(arguments or _TESTS)])
    unshare = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    if sys.platform != "linux" or subprocess.call([*unshare, "true"]):
        return "make pipelines needs Linux, and the right to make a network namespace."
    command = [*unshare, sys.executable, "-m", __spec__.name, wheels, *arguments]
    return subprocess.call(command, env={**os.environ, "KEYCTL_WHEELS": os.path.abspath(wheels)})


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
