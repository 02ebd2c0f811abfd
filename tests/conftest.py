import os

import pytest
from hypothesis import settings

import parsim  # noqa: F401  (limits threads before NumPy starts)
from parsim.cli.running import collect_seldom

os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    # Tests run more ranks than there are cores.
    OMPI_MCA_rmaps_base_oversubscribe="1",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    OMPI_MCA_hwloc_base_binding_policy="none",
    OMPI_MCA_mpi_yield_when_idle="1",
    OMPI_MCA_pml="ob1",  # spares each process the search for a fast network
)
collect_seldom()
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=200
)
settings.load_profile("seeded")


def keep_to_own_cores(worker):
    """Waiting ranks spin, and would take the cores of the other workers."""
    cores, count = sorted(os.sched_getaffinity(0)), worker["workercount"]
    if len(cores) >= count:
        os.sched_setaffinity(0, cores[int(worker["workerid"].removeprefix("gw")) % count :: count])


def keep_folders_in_memory():
    """Syncing files to a disk takes longer than the steps of a small run."""
    if os.access("/dev/shm", os.W_OK):
        memory = os.statvfs("/dev/shm")
        if memory.f_bavail * memory.f_frsize > 2e9 and not memory.f_flag & os.ST_NOEXEC:
            os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/dev/shm")


def pytest_configure(config):
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        keep_to_own_cores(config.workerinput)
    if "not exhaustive" in config.option.markexpr:  # `make test-long` uses a real disk
        keep_folders_in_memory()


@pytest.fixture
def on_all_cores():
    """Undoes `keep_to_own_cores` for one test."""
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count()))
    yield
    os.sched_setaffinity(0, own)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
