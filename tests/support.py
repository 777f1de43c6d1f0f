"""What many tests need: data, the command, and naive versions of the statistics."""

import gzip
import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from forked import run_forked

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("PERCOGRID_TEST_DATA", ROOT.parent / "shared" / "data")).absolute()
COMMAND = [sys.executable, "-m", "percogrid"]
IS_QUICK = False  # set by --quick
LEVELS = ("psms", "peptides", "proteins")
_WITH_CLUSTER = {"serve", "node", "--workers", "--cluster", "--scheduler"}  # these configure Dask before it loads


def data(name):
    """A file of the public test data. CI must have them; elsewhere a test that needs one is skipped."""
    path = DATA / name
    if IS_QUICK:
        pytest.skip("--quick uses no outside data")
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{path} is missing; set PERCOGRID_TEST_DATA")
    return path


def percogrid_command(*arguments, python=None, **options):
    """The command, run to its end. It gets a new interpreter if `python` names one, or if it needs one."""
    arguments = list(map(str, arguments))
    can_fork = sys.platform == "linux" and options.keys() <= {"cwd", "input"} and _WITH_CLUSTER.isdisjoint(arguments)
    if can_fork and not python:
        done = run_forked(arguments, timeout=300, **options)
    else:
        command = [python or sys.executable, *COMMAND[1:], *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert "--debug" in arguments or "Traceback" not in done.stderr, done.stderr
    return done


def tables(result, without=()):
    """Every table of a result as a dict of columns, whatever the order of rows."""
    found = {}
    for level in LEVELS:
        if level in result.summary["counts"]:
            table = getattr(result, level)()
            keys = ["group"] if level == "proteins" else ["run", "psm_id", "peptide"]
            table = table.sort_by([(key, "ascending") for key in keys])
            found[level] = table.drop_columns([name for name in without if name in table.column_names])
    return found


def assert_same_tables(first, second, without=()):
    ours = tables(first, without)
    theirs = tables(second, without)
    assert ours.keys() == theirs.keys()
    for level in ours:
        assert len(ours[level]) > 0
        assert ours[level].equals(theirs[level]), level
    if not without and all((result.path / "quality.json").exists() for result in (first, second)):
        assert first.summary["overlap"] == second.summary["overlap"]
        for table in ("peptide_runs", "protein_runs")[: len(ours) - 1]:
            rows = [
                sorted(tuple((row | {"verdict": ""}).values()) for row in result.rows(table))
                for result in (first, second)
            ]
            assert rows[0] == rows[1], table


def naive_q_values(scores, is_decoy, ratio=1):
    """(D + 1) / T at each row's score, and then the least of those at or below it."""
    fdr = {}
    targets = decoys = 0
    for score, decoy in sorted(zip(scores, is_decoy, strict=True), reverse=True):
        targets += not decoy
        decoys += bool(decoy)
        fdr[score] = (decoys + 1) / ratio / targets if targets else 1
    least = 1
    for score in sorted(fdr):
        fdr[score] = least = min(least, fdr[score])
    return np.array([fdr[score] for score in scores])


def read_rows(path):
    return [line.split("\t") for line in Path(path).read_text("utf-8").splitlines()]


def write_rows(path, rows, separator="\t"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(separator.join(row) + "\n" for row in rows), "utf-8")
    return path


def wait_for(condition, seconds=90):
    """The condition's value, once it is true. A dear one, such as a request to a server, is asked less often."""
    deadline = time.monotonic() + seconds
    while True:
        before = time.thread_time()
        value = condition()
        if value:
            return value
        assert time.monotonic() < deadline, "timed out"
        cost = time.thread_time() - before
        time.sleep(min(0.01 + 50 * cost, 0.1))


def noisy_copies(source, folder, count):
    """Runs with the same peptides, and noise of 5% of its spread on each continuous feature."""
    header, *rows = [row for row in read_rows(source) if row[0] != "DefaultDirection"]
    columns = {at: np.float64([row[at] for row in rows]) for at in range(5, header.index("Peptide"))}
    continuous = {at: values for at, values in columns.items() if len(set(values)) > 100}
    for number in range(count):
        rng = np.random.default_rng(number)
        for at, values in continuous.items():
            for row, value in zip(rows, values + rng.normal(0, 0.05 * values.std(), len(rows)), strict=True):
                row[at] = f"{value:.6g}"
        write_rows(folder / f"copy{number}.pin", [header, *rows])
    return folder


def true_errors(result, study):
    """The share of wrong discoveries in a simulated study, by level and q-value."""
    truth, proteins = (pq.read_table(study / f"truth_{level}.parquet") for level in ("psms", "proteins"))
    correct = set(truth.filter(truth["is_correct"])["psm_id"].to_pylist())
    present = set(proteins.filter(proteins["is_present"])["protein"].to_pylist())
    errors = {}
    for q in (0.01, 0.05):
        for level in ("psms", "peptides"):
            errors[level, q] = np.mean(
                [name not in correct for name in getattr(result, level)(q)["psm_id"].to_pylist()]
            )
        errors["proteins", q] = np.mean(
            [present.isdisjoint(group) for group in result.proteins(q)["proteins"].to_pylist()]
        )
    return errors


def case(name):
    """One of the inputs that an earlier release got wrong."""
    return data(f"../cases/{name}")


def wrong_among(table, mark):
    """The rows whose proteins all bear the mark."""
    return sum(all(mark in name for name in names) for names in table["proteins"].to_pylist())


def slices(source, folder, sizes):
    """For each size, a PIN of so many spectra that are drawn from a larger one."""
    content = Path(source).read_bytes()
    header, *lines = (gzip.decompress(content) if source.suffix == ".gz" else content).decode().splitlines()
    top = [[header]]
    scans = defaultdict(list)
    for line in lines:
        (top if line.startswith("DefaultDirection") else scans[line.split("\t", 3)[2]]).append([line])
    for number, size in enumerate(sizes):
        drawn = np.random.default_rng([number, size]).permutation(sorted(scans))[:size]
        yield write_rows(folder / f"slice{number}.pin", [*top, *(row for scan in drawn for row in scans[scan])])
