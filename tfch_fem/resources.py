"""How much memory this machine has left."""

import socket
from pathlib import Path

import psutil

from tfch_fem.parallel import Communicator


def memory_shortfall(comm: Communicator, wanted: float) -> str | None:
    """If the ranks on some machine want more than it has left, say how much. Collective."""
    ranks = comm.allgather((socket.gethostname(), wanted, _available()))
    totals: dict[str, float] = {}
    for host, wanted_there, _ in ranks:
        totals[host] = totals.get(host, 0) + wanted_there
    for host, _, available in ranks:
        if totals[host] > available:
            return f"about {format_bytes(totals[host])}, but {format_bytes(available)} are free"
    return None


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _available() -> float:
    available = psutil.virtual_memory().available
    try:  # a container's limit is invisible to psutil
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return available
    return min(available, limit - psutil.Process().memory_info().rss)
