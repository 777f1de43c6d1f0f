"""The command in a process of its own, forked from one that has loaded the libraries.

Loading them takes longer than rescoring a small run. The process that forks has run no job, so no command learns
anything from another.
"""

import multiprocessing
import os
import subprocess
import sys
from multiprocessing import forkserver
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

_LOADED = ["dask.local", "httpx", "percogrid.api", "percogrid.cli", "pyarrow.dataset", "scipy.optimize"]
_LOADED += ["percogrid.scheduler.service.server"]
_STREAMS = ("stdin", "stdout", "stderr")


def run_forked(arguments, timeout, cwd=".", input=""):
    """What `subprocess.run` gives for the command. Settings that Python reads at its start are those of the tests."""
    with TemporaryDirectory() as folder:
        stdin, stdout, stderr = streams = [Path(folder, name) for name in _STREAMS]
        stdin.write_text(input)
        process = Forked(arguments, cwd, os.environ, streams)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, status, stdout.read_text(), stderr.read_text())


class Forked:
    """The running command, with the methods of `subprocess.Popen`. Its three streams are files."""

    def __init__(self, arguments, cwd, environment, streams):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_LOADED)
        with patch.dict(os.environ, DASK_LOGGING__DISTRIBUTED="critical"):  # as the command says before Dask loads
            forkserver.ensure_running()
        self.args = arguments
        self._process = context.Process(
            target=_command, args=(arguments, Path(cwd).absolute(), dict(environment), streams)
        )
        self._process.start()
        self.pid = self._process.pid
        self.kill = self._process.kill
        self.terminate = self._process.terminate

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)


def _command(arguments, cwd, environment, streams):
    from percogrid.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND if number else os.O_RDONLY), number)
    sys.stdin = open(0)  # noqa: SIM115
    sys.argv = ["percogrid", *arguments]
    main()
