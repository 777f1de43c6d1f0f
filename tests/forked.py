"""The command in a process of its own, forked from one that has loaded the libraries.

Loading them takes longer than rescoring a small run. The process that forks has run no job, so no command learns
anything from another.
"""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

_LOADED = ["dask.local", "httpx", "percogrid.api", "percogrid.cli", "pyarrow.dataset", "scipy.optimize"]
_STREAMS = ("stdin", "stdout", "stderr")


def run_forked(arguments, timeout, cwd=".", input=""):
    """What `subprocess.run` gives for the command. Settings that Python reads at its start are those of the tests."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LOADED)
    with TemporaryDirectory() as folder:
        stdin, stdout, stderr = streams = [Path(folder, name) for name in _STREAMS]
        stdin.write_text(input)
        process = context.Process(target=_command, args=(arguments, Path(cwd).absolute(), dict(os.environ), streams))
        process.start()
        try:
            process.join(timeout)
            if process.is_alive():
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, stdout.read_text(), stderr.read_text())


def _command(arguments, cwd, environment, streams):
    from percogrid.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT if number else os.O_RDONLY), number)
    sys.stdin = open(0)  # noqa: SIM115
    sys.argv = ["percogrid", *arguments]
    main()
