import gc
import os
import shutil
import subprocess
from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings

import derive
from derive import limits
from derive.cli.app import main
from tests import soak
from tests.support import load

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    # As in the program itself, which spends less time on garbage that way.
    gc.set_threshold(*limits.COLLECTION_THRESHOLDS)
    config.addinivalue_line("markers", "needs(program): skipped without this program, class or font, except in CI")
    config.addinivalue_line(
        "markers", "slow: a case takes 0.3 s or more, or all of them seconds, so `make quick` leaves it out"
    )
    config.addinivalue_line("markers", "soak: repeats a check that another case makes, so only `make soak` runs it")
    config.addinivalue_line("markers", "one_in(n): runs only every n-th of its cases, except in a soak")
    config.addinivalue_line("markers", "compares(least): fails unless it adds so many cases to `compared`")


def pytest_collection_modifyitems(config, items):
    if soak.CASES:
        return
    earlier, usual, repeats = Counter(), [], []
    for item in items:
        is_repeat = bool(item.get_closest_marker("soak"))
        if not is_repeat and (mark := item.get_closest_marker("one_in")):
            is_repeat = bool(earlier[item.function] % mark.args[0])
            earlier[item.function] += 1
        (repeats if is_repeat else usual).append(item)
    config.hook.pytest_deselected(items=repeats)
    items[:] = usual


def is_installed(name):
    """A name is that of a program, of a class of LaTeX, or of a language that some font must have."""
    finder = (
        ["kpsewhich", name]
        if name.endswith((".cls", ".sty"))
        else ["fc-list", name]
        if name.startswith(":lang")
        else None
    )
    if not finder:
        return shutil.which(name)
    return shutil.which(finder[0]) and subprocess.run(finder, capture_output=True, check=False).stdout


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        if not is_installed(mark.args[0]):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{mark.args[0]} is not installed")


@pytest.fixture(scope="session")
def shipped(tmp_path_factory):
    """Return the folder of a shipped model's LaTeX, Python and HTML, which is built once and must not be changed."""
    own = tmp_path_factory.getbasetemp()
    shared = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "shipped"
    shared.mkdir(exist_ok=True)

    def folder_of(name):
        if not (shared / name).exists():
            first, *_ = derive.build(load(name), tmp_path_factory.mktemp("shipped"), to="tex,python,html")
            # Another worker sees the whole folder or none. If it was building too, the first to finish wins.
            with suppress(OSError):
                first.parent.rename(shared / name)
        return shared / name

    return folder_of


@pytest.fixture
def compared():
    """The cases that a test did not pass over. All examples of a property test share one list."""
    return []


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    yield
    for mark in item.iter_markers("compares"):
        count, (least,) = len(item.funcargs["compared"]), mark.args
        assert count >= least, "too many cases were passed over"


@pytest.fixture
def run(capsys):
    """Run a command in this process. Returns its exit status, standard output and standard error."""

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return command
