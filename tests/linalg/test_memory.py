"""The guard against work that memory cannot hold."""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from scipy import sparse

import spreg_endog as se
from spreg_endog._linalg.limits import require_memory, usable_memory
from spreg_endog._linalg.operator import Operator

GIB = 2**30
# Version 1 of the control groups writes this number where there is no limit.
UNLIMITED = 2**63 - 4096


@pytest.fixture
def machine(monkeypatch):
    """A function that sets what psutil reports: a size in GiB, or an exception."""

    def reporter(value):
        def report():
            if isinstance(value, Exception):
                raise value
            return SimpleNamespace(total=value * GIB)

        return report

    def set_up(ram, swap):
        monkeypatch.setattr(psutil, "virtual_memory", reporter(ram))
        monkeypatch.setattr(psutil, "swap_memory", reporter(swap))

    return set_up


@pytest.fixture
def address_space(monkeypatch):
    """A function that sets the limit in GiB. There is none until it is called."""
    if sys.platform == "win32":
        return lambda _: pytest.skip("Windows has no limit on the address space.")
    import resource

    limits = [resource.RLIM_INFINITY] * 2
    monkeypatch.setattr(resource, "getrlimit", lambda _: limits)
    return lambda size: limits.insert(0, size * GIB)


def test_what_cannot_fit_is_refused_before_it_is_allocated(machine):
    machine(ram=0.75, swap=0.25)
    with pytest.raises(se.SizeLimitError, match=r"all 24,995,000 pairs.*nearest"):
        se.economic_weights(None, np.arange(5_000.0))
    w = Operator(sparse.csr_array(1 - np.eye(10)))
    w.cost.n = 10_000
    with pytest.raises(se.SizeLimitError, match=r"10,000 units.*1\.5 GiB.*k nearest"):
        w.lag(np.ones(10))


def test_this_machine_has_some_memory():
    assert 2**28 < usable_memory() < 2**50


@pytest.mark.usefixtures("address_space")
@pytest.mark.parametrize("error", [RuntimeError(), OSError(), psutil.AccessDenied()])
def test_a_failure_of_psutil_leaves_what_else_is_known(error, machine, tmp_path):
    machine(ram=4, swap=error)
    assert usable_memory(tmp_path) == 4 * GIB
    with pytest.raises(
        se.SizeLimitError, match=r"^It would take 5\.0 GiB.* Do less\.$"
    ):
        require_memory(5 * GIB, "It", "Do less.")
    machine(ram=error, swap=2)
    assert usable_memory(tmp_path) == np.inf
    machine(ram=error, swap=error)
    assert usable_memory(tmp_path) == np.inf


@pytest.mark.usefixtures("address_space")
def test_the_warnings_of_psutil_are_not_shown(machine, monkeypatch, tmp_path, recwarn):
    def swap():
        warnings.warn("swap stats couldn't be determined", RuntimeWarning, stacklevel=2)
        return SimpleNamespace(total=GIB)

    machine(ram=4, swap=0)
    monkeypatch.setattr(psutil, "swap_memory", swap)
    assert usable_memory(tmp_path) == 5 * GIB
    assert not recwarn


# Each case has the process's groups, the files of limits, and the GiB that they leave
# on a machine with 16 of memory and 8 of swap.
CONTAINERS = {
    "v2": ("0::/", {"memory.max": 2 * GIB, "memory.swap.max": 0}, 2),
    "v2 with swap": ("0::/", {"memory.max": 2 * GIB, "memory.swap.max": "max"}, 10),
    "v2 unlimited": ("0::/", {"memory.max": "max"}, 24),
    "v2 above the machine": ("0::/", {"memory.max": 64 * GIB}, 24),
    "v2 in a parent": (
        "0::/jobs/7",
        {"jobs/7/memory.max": "max", "jobs/memory.max": GIB, "other/memory.max": 1},
        9,
    ),
    "v1 under the host's name": (
        "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/",
        {
            "memory/memory.limit_in_bytes": 2 * GIB,
            "memory/memory.memsw.limit_in_bytes": 3 * GIB,
        },
        3,
    ),
    "v1 in a job": (
        "4:memory:/jobs/7",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/jobs/7/memory.limit_in_bytes": 4 * GIB,
        },
        12,
    ),
    "unreadable": ("nonsense", {"memory.max": ""}, 24),
}


@pytest.mark.usefixtures("address_space")
@pytest.mark.parametrize("case", CONTAINERS)
def test_the_limits_of_a_container(case, machine, tmp_path):
    groups, limits, expected = CONTAINERS[case]
    files = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    machine(ram=16, swap=8)
    assert usable_memory(tmp_path) == expected * GIB


def test_the_limit_on_the_address_space(machine, address_space, tmp_path):
    machine(ram=16, swap=8)
    address_space(3)
    assert usable_memory(tmp_path) == 3 * GIB
