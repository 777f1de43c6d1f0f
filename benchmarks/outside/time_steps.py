"""Run a percogrid command, and then print as JSON how long each of its steps took and how many bytes it wrote."""

import atexit
import json
import logging
import re
import sys
import time

import psutil

from percogrid.cli import main

steps = [["Starting and planning", 1, time.time()]]


def note(record):
    found = re.fullmatch(r"[^:]+: (.+?)(?: \((\d+) of (\d+)\))?", record.getMessage())
    if found and found[2] in (None, "0") and found[1] != steps[-1][0]:
        steps.append([found[1], int(found[3] or 1), time.time()])
    return True


def tell():
    ends = [*(start for _, _, start in steps[1:]), time.time()]
    seconds = [[name, tasks, end - start] for (name, tasks, start), end in zip(steps, ends, strict=True)]
    print(json.dumps({"steps": seconds, "written": psutil.Process().io_counters().write_chars}), file=sys.stderr)


logging.getLogger("percogrid").addFilter(note)
atexit.register(tell)
main()
