"""Importing this makes a process the template from which local workers are forked: see `start_worker_template`."""

import signal
from importlib import import_module

from percogrid.nodes.process.start_up import claim_process, loading_libraries

signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the command, whose end ends its workers
claim_process()
with loading_libraries():
    for name in (
        "percogrid.nodes.process.closed_worker",
        "percogrid.nodes.process.security",
        *(f"percogrid.nodes.tasks.{step}" for step in ("read", "train", "score", "tabulate", "publish")),
        "scipy.optimize",
    ):
        import_module(name)
