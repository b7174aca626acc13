"""A private network for a test's process. This module imports nothing that starts a thread."""

import ctypes
import fcntl
import multiprocessing
import os
import signal
import socket
import struct
import threading
from pathlib import Path

_NEW_USER, _NEW_NETWORK = 0x10000000, 0x40000000
_SET_INTERFACE_FLAGS, _UP = 0x8914, 1


def leave_the_network():
    """As `unshare --net`: this process and its children get a loopback of their own, and no more.

    Only threads that start later follow, so call it first.
    """
    user, group = os.getuid(), os.getgid()
    if ctypes.CDLL(None, use_errno=True).unshare(_NEW_NETWORK | (_NEW_USER if user else 0)):
        reason = os.strerror(ctypes.get_errno())
        raise OSError(f"this test needs a network namespace, as from `unshare -rn`: {reason}")
    if user:
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]


def lead_a_group():
    """Start a process group that ends when this process's parent does. Returns its id."""

    def watch():
        multiprocessing.parent_process().join()
        os.killpg(os.getpid(), signal.SIGKILL)

    os.setsid()
    threading.Thread(target=watch, daemon=True).start()
    return os.getpid()


def interfaces():
    """The names of those that have an address or a route."""
    tables = [Path("/proc/thread-self/net", name) for name in ("route", "if_inet6")]
    routes, addresses = (t.read_text().splitlines() if t.exists() else [] for t in tables)
    return {"lo", *(row.split()[0] for row in routes[1:]), *(row.split()[-1] for row in addresses)}
