"""Fixtures for every test."""

import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Tests run side by side, and idle BLAS threads spin.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True, wrapper=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since some tests mostly wait: for a cluster, or for a kernel that another compiles."""
    return (yield) + 1


def pytest_collection_modifyitems(items):
    """The longest tests come first. They compile their own kernels while the others compile the usual ones."""
    items.sort(key=lambda item: item.path.parent.name != "jit")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Each test works in an empty folder."""
    monkeypatch.chdir(tmp_path)
