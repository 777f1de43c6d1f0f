"""sbatch, squeue and scancel for tests. Jobs are real processes, and each has a folder under `jobs`."""

import json
import os
import signal
from contextlib import suppress

from support import wait_for

# A job waits in the queue while the file `hold` is there. The file `limit` has the seconds after which it is killed.
_SBATCH = """#!/bin/sh
cd "$(dirname "$0")"
number=$(($(ls jobs | wc -l) + 1))
mkdir new && cp "$1" new/script && echo PD > new/state && exec 5> new/output
setsid sh -c '
    echo $$ > new/group
    until [ -d jobs/$0 ] && [ ! -e hold ]; do sleep 0.05; done
    echo R > jobs/$0/state
    JOB=$PWD/jobs/$0 timeout --foreground -s KILL "$(cat limit)" bash jobs/$0/script
    rm jobs/$0/state
    kill -KILL 0' $number >&5 2>&1 < /dev/null &
until [ -s new/group ]; do sleep 0.01; done
mv new jobs/$number
echo "Submitted batch job $number"
"""
_SQUEUE = """#!/bin/sh
cd "$(dirname "$0")"
[ -e mute ] && exit 1
for number in $(ls jobs); do state=$(cat jobs/$number/state 2>/dev/null) && echo "$number $state"; done
exit 0
"""
_SCANCEL = """#!/bin/bash
cd "$(dirname "$0")"
[ -e jobs/$1/state ] || exit 1
kill -KILL -- -$(cat jobs/$1/group)
rm -f jobs/$1/state
"""


class MockSlurm:
    def __init__(self, folder):
        self.folder = folder
        self.jobs = folder / "jobs"
        self.jobs.mkdir(parents=True)
        (folder / "limit").write_text("600")
        for name, script in (("sbatch", _SBATCH), ("squeue", _SQUEUE), ("scancel", _SCANCEL)):
            (folder / name).write_text(script)
            (folder / name).chmod(0o755)

    def farm(self, **settings):
        settings = {"system": "slurm", "interface": "lo", "cores": 2, "max_jobs": 1, **settings}
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in settings.items()]
        path = self.folder / "farm.toml"
        path.write_text("".join(lines))
        return path

    @property
    def submitted(self):
        return len(list(self.jobs.iterdir()))

    def live(self):
        return sorted(int(path.parent.name) for path in self.jobs.glob("*/state"))

    def job(self, number):
        """A job's folder, once it has been submitted."""
        folder = self.jobs / str(number)
        wait_for(folder.exists)
        return folder

    def end(self, number, ending=None, state=None):
        """End a job with a signal. With a `state`, the queue goes on listing it."""
        group = int((self.job(number) / "group").read_text())
        listed = self.job(number) / "state"
        listed.write_text(state) if state else listed.unlink(missing_ok=True)
        with suppress(ProcessLookupError):
            os.killpg(group, ending or signal.SIGKILL)

    def close(self):
        for number in self.live():
            self.end(number)
