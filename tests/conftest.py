import gc
import os
import shutil
import signal
import sys
from collections import Counter
from contextlib import contextmanager

import isoforms
import psutil
import pytest
from hypothesis import settings

import percogrid
import support
from percogrid.engine.allocator import keep_freed_memory
from percogrid.nodes.store.stages import Stage
from percogrid.scheduler.runners.execution import Execution
from servers import Processes
from support import read_rows

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")

SLOW_FIXTURES = {"browser", "processes", "large"}
WAITING_FIXTURES = {"processes", "server", "large"}
MEMORY_FOLDER = "/dev/shm"
MEMORY_NEEDED = 12 * 2**30  # the files of all tests take a few GiB


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only tests that need no cluster, browser or outside data")
    parser.addoption("--in-memory", action="store_true", help=f"keep temporary files in {MEMORY_FOLDER} if it has room")


def pytest_configure(config):
    support.IS_QUICK = config.getoption("--quick")
    keep_freed_memory()
    # In the background of a shell Ctrl-C is ignored, and the jobs that tests interrupt would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # For the processes that start from here: an idle BLAS thread sleeps, and does not spin on another test's core.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "nice"):
        os.nice(19)  # the lowest priority for all, or the other tests would starve a server's workers, which step down
    if config.getoption("--in-memory") and has_room_in_memory():
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY_FOLDER)


def has_room_in_memory():
    """Whether memory can hold the tests' files, among which are programs. A disk makes small jobs slower."""
    if not os.access(MEMORY_FOLDER, os.W_OK) or os.statvfs(MEMORY_FOLDER).f_flag & os.ST_NOEXEC:
        return False
    return min(shutil.disk_usage(MEMORY_FOLDER).free, psutil.virtual_memory().available) >= MEMORY_NEEDED


def pytest_sessionfinish(session, exitstatus):
    """Give the memory back. After a failure the files stay until the next run, since they include the servers' logs."""
    is_in_memory = os.environ.get("PYTEST_DEBUG_TEMPROOT") == MEMORY_FOLDER and not session.config.option.basetemp
    if is_in_memory and exitstatus == pytest.ExitCode.OK:
        shutil.rmtree(session.config._tmp_path_factory.getbasetemp(), ignore_errors=True)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        slow = [item for item in items if item.get_closest_marker("slow") or SLOW_FIXTURES & set(item.fixturenames)]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]
    # Files whose tests wait for other processes go first and quick ones last, so that no core is idle at the end.
    waiting = {item.path for item in items if WAITING_FIXTURES & set(item.fixturenames)}
    with_slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path not in waiting, item.path not in with_slow))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Beside other test processes, a second thread only costs time. The tests of the scheduler still use both."""
    with pytest.MonkeyPatch.context() as patch:
        if "PYTEST_XDIST_WORKER" in os.environ and item.path.parent.name != "scheduler":
            usual = Execution._threads
            patch.setattr(Execution, "_threads", lambda self: usual(self) if self.threads or self.memory_limit else 1)
        return (yield)


def pytest_collection_finish():
    gc.freeze()  # the modules and tests stay to the end, so no search for cycles needs to visit them


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Four small simulated runs."""
    return percogrid.simulate(tmp_path_factory.mktemp("study"), percogrid.Simulation(spectra=1500, proteins=500))


@pytest.fixture(scope="session")
def pooled(study, tmp_path_factory):
    return percogrid.run(study, tmp_path_factory.mktemp("pooled")).datasets["pooled"]


@pytest.fixture(scope="session")
def single(study, tmp_path_factory):
    return percogrid.run(study[0], tmp_path_factory.mktemp("single")).datasets["sim0001"]


@pytest.fixture(scope="session")
def isoform_searches(tmp_path_factory):
    """Three simulated searches of phosphopeptides, each with its truth and its result. The last FASTA has no decoys."""
    searches = []
    for seed in range(3):
        folder = tmp_path_factory.mktemp("isoforms")
        truth = isoforms.Isoforms(seed)
        fasta = truth.write_fasta(folder / "proteins.fasta", with_decoys=seed < 2)
        searches.append((truth, isoforms.search(folder / "out", truth.write_run(folder / "run.pin"), fasta=fasta)))
    return searches


@pytest.fixture
def rows(study):
    """The fields of the first run, to be edited."""
    return read_rows(study[0])


@pytest.fixture
def runs(study, tmp_path):
    """Copies of the runs, to be edited."""
    (tmp_path / "runs").mkdir()
    return [shutil.copy(path, tmp_path / "runs") and tmp_path / "runs" / path.name for path in study]


@pytest.fixture
def built(monkeypatch):
    """Runs a job in this process, and counts the stages of each kind that it built."""
    kinds = []

    def noting(build):
        def noted(stage, write):
            kind = "run" if stage.folder.parent.name == "runs" else stage.key.rpartition("-")[0]
            return build(stage, lambda folder: kinds.append(kind) or write(folder))

        return noted

    def count(job, *arguments, **options):
        kinds.clear()
        job(*arguments, **options)
        return Counter(kinds)

    monkeypatch.setattr(Stage, "build", noting(Stage.build))
    return count


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)  # a server's own workers get little of a busy machine
    # The first is Chromium without the windows and toolbars that the others draw for each test, though none is shown.
    names = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    found = map(shutil.which, names)
    flags = ["gpu", "quic", "background-networking", "component-update", "sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=next(filter(None, found), None), args=["--no-first-run", *(f"--disable-{f}" for f in flags)]
        )


@pytest.fixture
def page(browser):
    """A page that fails the test if a script fails or anything is asked of another host."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    page = context.new_page()
    faults = []
    page.on("pageerror", lambda error: faults.append(str(error)))

    def keep_local(route):
        if route.request.url.startswith(("file:", "http://127.0.0.1:")):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    context.route("**/*", keep_local)
    yield page
    context.close()
    assert faults == []


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """A study that takes long enough to be interrupted, and its result."""
    with shared_folder(tmp_path_factory, "large") as folder:
        if not (folder / "out" / "pooled").exists():
            runs = percogrid.simulate(folder / "runs", percogrid.Simulation(runs=16, spectra=3000))
            percogrid.run(runs, folder / "out")
    return sorted(folder.glob("runs/*.pin")), percogrid.open_result(folder / "out" / "pooled")


@contextmanager
def shared_folder(tmp_path_factory, name):
    """A folder that all processes of a test run have in common. Only one at a time gets into the block."""
    if "PYTEST_XDIST_WORKER" not in os.environ or sys.platform == "win32":
        yield tmp_path_factory.mktemp(name)
        return
    import fcntl  # which Windows lacks

    folder = tmp_path_factory.getbasetemp().parent / name
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder
