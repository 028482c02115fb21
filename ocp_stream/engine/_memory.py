"""How much memory the series of a process and their waiting records may take."""

import contextlib
import os
import re
import resource
from pathlib import Path

_SIZE = re.compile(r"(\d+(?:\.\d+)?) ?(?:([KMGT])(I?)B?|B?)")
_SMALLEST = 2**20
#: What a process needs beside them, and their share of the rest. Snapshots take half as much again.
_BASE_BYTES, _SHARE = 400e6, 0.6
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def parse_size(size: str | float, name: str) -> int:
    """Bytes in `500MB`, `2GB`, `512Mi` or a plain number."""
    if match := _SIZE.fullmatch(str(size).strip().upper()):
        number, prefix, is_binary = match.groups()
        count = float(number) * (1024 if is_binary else 1000) ** " KMGT".index(prefix or " ")
        if count >= _SMALLEST:
            return int(count)
    raise ValueError(f"{name} must be a size of 1Mi or more, such as 500MB or 2Gi, not {size!r}")


def default_memory(processes: int) -> int:
    """The bytes for one of so many processes that share this machine or container."""
    page = os.sysconf("SC_PAGE_SIZE")
    shared = min([os.sysconf("SC_PHYS_PAGES") * page, *_cgroup_limits()])
    usable = min([shared // processes, *_left_under_ulimits(page)])
    return int(max(_SHARE * (usable - _BASE_BYTES), usable / 16, _SMALLEST))


def _cgroup_limits() -> list[int]:
    """Those of this process's control group and its parents, in either version of Linux's."""
    limits = []
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            inner = Path(group.lstrip("/"))
            limits += [_read(_CGROUPS / controllers / g / name) for g in (inner, *inner.parents)]
    return [int(limit) for limit in limits if limit.isdecimal()]


def _left_under_ulimits(page: int) -> list[int]:
    """These count address space, of which libraries have mapped far more than they use."""
    mapped, _, _, _, _, data, *_ = map(int, _read(Path("/proc/self/statm")).split() or "000000")
    taken = {resource.RLIMIT_AS: mapped, resource.RLIMIT_DATA: data}
    limits = [(resource.getrlimit(kind)[0], pages) for kind, pages in taken.items()]
    return [limit - pages * page for limit, pages in limits if limit != resource.RLIM_INFINITY]


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text().strip()
    return ""
