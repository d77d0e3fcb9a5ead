"""The cores and memory that this process may use: those of its container, or of its device."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from .devices import current_device

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A chunk of stencils holds up to this many bytes for each entry of its kernel matrices, and takes
# this share of a device.
_BYTES_PER_ENTRY, _SHARE = 256, 1 / 8
# Entries that fill an accelerator, and the memory to assume of one that does not tell.
_MOST_ENTRIES, _USUAL_MEMORY = 1 << 23, 1 << 32
_limiting = threading.Lock()


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _groups(controller: str) -> list[Path]:
    """The folders of this process's control groups and their ancestors, in both versions."""
    folders = [_CGROUPS, _CGROUPS / controller]
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            folders += [_CGROUPS / controllers / each for each in (own, *own.parents)]
    return folders


def _numbers(*paths: Path) -> list[int]:
    """No limit is written as "max" or −1, and gives no number."""
    return [int(word) for path in paths for word in _read(path).split() if word.isdigit()]


@cache
def cores() -> int:
    """The cores that the process may run on, as far as its quota and OMP_NUM_THREADS allow."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    if (asked := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()).isdigit():
        counts.append(int(asked))
    for group in _groups("cpu"):
        old = _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(pair := _numbers(group / "cpu.max") or old) == 2:
            counts.append(math.ceil(pair[0] / pair[1]))
    return min(count or 1 for count in counts)


@cache
def host_memory() -> float:
    """In bytes. Infinite where the system does not tell."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = _numbers(*(group / name for group in _groups("memory") for name in names))
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):  # Windows has no such module.
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(limits, default=math.inf)


def memory() -> float:
    """The bytes of the device that work goes to."""
    device = current_device()
    if device.platform == "cpu":
        return host_memory()
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def accelerator_entries() -> int:
    """How many entries of kernel matrices one chunk of stencils may have: a power of two."""
    return 1 << int(math.log2(min(_SHARE * memory() / _BYTES_PER_ENTRY, _MOST_ENTRIES)))


@cache
def _blas() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work that our own threads share. Of contexts that overlap, only the first sets it."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limiting.release()
