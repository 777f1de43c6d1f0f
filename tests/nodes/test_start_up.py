"""What shortens a process's start leaves it working as before, and spares a program that only calls percogrid."""

import os
import subprocess
import sys

import percogrid

CLAIMED = """
import gc, sys
from percogrid.nodes.process.start_up import claim_process, loading_libraries
claim_process()
with loading_libraries():
    import scipy.optimize
assert gc.isenabled() and gc.get_freeze_count()
assert not {"numpy.f2py.crackfortran", "numpy.testing._private"} & sys.modules.keys()
import numpy.f2py.crackfortran
from numpy.testing import assert_allclose
assert_allclose(scipy.optimize.isotonic_regression([2, 1]).x, [1.5, 1.5])
"""
CALLED = """
import gc
from percogrid.nodes.process.start_up import loading_libraries
gc.disable()
frozen = gc.get_freeze_count()
with loading_libraries():
    pass
assert not gc.isenabled() and gc.get_freeze_count() == frozen
"""


def test_postponed_parts_of_numpy_still_load():
    subprocess.run([sys.executable, "-c", CLAIMED], check=True)


def test_another_programs_collector_is_left_alone():
    subprocess.run([sys.executable, "-c", CALLED], check=True)


def test_a_job_on_workers_leaves_no_temporary_file(tmp_path):
    [run] = percogrid.simulate(tmp_path / "runs", percogrid.Simulation(runs=1, spectra=1000))
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    flags = ["--preset", "classic", "--no-proteins", "--workers", "1", "--dashboard", "127.0.0.1:0"]
    command = [sys.executable, "-m", "percogrid", "run", run, "-o", tmp_path / "out", *flags]
    subprocess.run(command, check=True, env={**os.environ, "TMPDIR": str(temporary)})
    assert list(temporary.iterdir()) == []
