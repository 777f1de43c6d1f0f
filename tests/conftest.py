import shutil
from collections import Counter

import isoforms
import pytest
from hypothesis import settings

import percogrid
import support
from percogrid.nodes.store.stages import Stage
from servers import Processes
from support import read_rows

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")

SLOW_FIXTURES = {"browser", "processes", "large"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only tests that need no cluster, browser or outside data")


def pytest_configure(config):
    support.IS_QUICK = config.getoption("--quick")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        slow = [item for item in items if item.get_closest_marker("slow") or SLOW_FIXTURES & set(item.fixturenames)]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]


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
    from playwright.sync_api import sync_playwright

    found = (shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome"))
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
    folder = tmp_path_factory.mktemp("large")
    runs = percogrid.simulate(folder / "runs", percogrid.Simulation(runs=16, spectra=3000))
    return runs, percogrid.run(runs, folder / "out").datasets["pooled"]
