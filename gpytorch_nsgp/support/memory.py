"""Refusing work that would not fit in memory, before it starts."""

import os
from pathlib import Path

import torch


def available_memory(device: torch.device) -> float:
    """Bytes that can still be allocated, or infinity where the system does not tell."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [float("inf")]
    if device.type == "cpu" and hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        if (meminfo := Path("/proc/meminfo")).exists():
            lines = meminfo.read_text().splitlines()
            limits += [1024 * int(line.split()[1]) for line in lines if line.startswith("MemAvailable")]
        limits += control_group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
        limits += _address_space_left()
    return min(limits)


def _address_space_left() -> list[int]:
    """Under ``ulimit -v``, as some schedulers set it."""
    import resource  # Windows has none.

    limit, usage = resource.getrlimit(resource.RLIMIT_AS)[0], Path("/proc/self/statm")
    if limit == resource.RLIM_INFINITY or not usage.exists():
        return []
    return [max(0, limit - int(usage.read_text().split()[0]) * resource.getpagesize())]


def control_group_limits(membership: Path, root: Path) -> list[int]:
    """Those of the process's group and of all that contain it, as in a container or under SLURM, in either version."""
    files = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name, group = "memory.limit_in_bytes" if controllers else "memory.max", Path(path.lstrip("/"))
            files += [root / controllers / folder / name for folder in (group, *group.parents)]
    return [int(text) for file in files if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit()]


def require_memory(num_bytes: float, device: torch.device, task: str, remedy: str) -> None:
    if num_bytes > 2**27 and num_bytes > (available := available_memory(device)):
        raise MemoryError(
            f"{task} needs about {num_bytes / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB is free. {remedy}"
        )
