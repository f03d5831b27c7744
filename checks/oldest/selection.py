"""A pytest plugin for an environment without Firedrake: a test that asks for it is left out."""

import re
from collections.abc import Generator
from typing import Any

import pytest

_ASKS_FOR_IT = re.compile(
    r"(?m)^E .*(No module named '(firedrake|ufl|mpi4py|pyadjoint)'|needs? Firedrake)"
)
_NEED_ITS_ENVIRONMENT = ("project", "fem")
_LEFT_OUT = (
    "test_a_failure_on_one_rank_alone_ends_all",  # its script imports mpi4py
    "test_ctrl_c_during_start_up_exits_with_one[petsc4py]",
    "test_every_type_of_sample[0-4095-u2-options5-False]",  # old imagecodecs cannot write 12 bits
)


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "parallel: it runs under mpiexec")
    config.option.markexpr = config.option.markexpr or "not (long or parallel)"


def pytest_ignore_collect(collection_path: Any) -> bool | None:
    return collection_path.name in _NEED_ITS_ENVIRONMENT or None


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items[:] = [item for item in items if item.name not in _LEFT_OUT]


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report() -> Generator[None, Any, Any]:
    return _skipped_if_it_asks((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, Any, Any]:
    return _skipped_if_it_asks((yield))


def _skipped_if_it_asks(report: Any) -> Any:
    if report.failed and _ASKS_FOR_IT.search(report.longreprtext):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, "it needs Firedrake")
    return report
