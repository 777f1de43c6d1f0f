"""The file that describes a batch system, and the scheduler and job script that dask-jobqueue makes of it."""

from __future__ import annotations

import math
import re
import shlex
import socket
import sys
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.text.toml import read_toml
from percogrid.nodes.process.tls import load_security
from percogrid.nodes.process.worker import DASK_CONFIG
from percogrid.nodes.store.budget import parse_memory

_CLASSES = {"slurm": "SLURMCluster", "lsf": "LSFCluster", "pbs": "PBSCluster", "sge": "SGECluster"}
_WORKER_CLASS = "percogrid.nodes.process.closed_worker.ClosedWorker"
_TOML_TYPES = {"int": int, "tuple[str, ...]": list}  # by a setting's annotation; all others are strings
_WORD = re.compile(r"[\w.@:+-]+")
_RETIRE_AT = 0.9  # of the wall time
_STAGGER = 0.05  # of the wall time


@dataclass(frozen=True, kw_only=True)
class BatchSystem:
    """The settings in a --cluster file. One batch job holds `cores` workers of one thread each."""

    system: str
    cores: int = 1
    memory: str = "4GiB"  # for a whole batch job
    walltime: str = "04:00:00"
    min_jobs: int = 0
    max_jobs: int = 4
    queue: str | None = None
    account: str | None = None
    interface: str | None = None  # the network over which workers reach the scheduler
    python: str | None = None  # on the workers; by default the same as here
    log_folder: str | None = None
    directives: tuple[str, ...] = ()  # more lines for the batch system
    prologue: tuple[str, ...] = ()  # shell commands, such as `module load`

    @classmethod
    def load(cls, path: Path) -> BatchSystem:
        given = read_toml(path)
        kinds = {setting.name: _TOML_TYPES.get(str(setting.type), str) for setting in fields(cls)}
        problems = [f"there is no setting {name!r}" for name in given if name not in kinds]
        problems += [
            f"{name} must be of type {kind.__name__}"
            for name, kind in kinds.items()
            if name in given and type(given[name]) is not kind
        ]
        if not problems:
            values: dict[str, Any] = {
                name: tuple(map(str, value)) if isinstance(value, list) else value for name, value in given.items()
            }
            batch_system = cls(system=values.pop("system", ""), **values)
            problems = batch_system._problems()
            if not problems:
                return batch_system
        raise UsageError("\n".join(f"{path}: {problem}" for problem in problems))

    def _problems(self) -> list[str]:
        problems = []
        if self.system not in _CLASSES:
            problems.append(f"system must be one of {', '.join(_CLASSES)}")
        if self.cores < 1 or self.max_jobs < 1 or not 0 <= self.min_jobs <= self.max_jobs:
            problems.append("cores and max_jobs must be at least 1, and min_jobs from 0 to max_jobs")
        if not re.fullmatch(r"\d+:[0-5]\d:[0-5]\d", self.walltime) or self.seconds == 0:
            problems.append("walltime must be hours:minutes:seconds, and more than 0")
        if not all(_WORD.fullmatch(word) for word in (self.queue, self.account, self.interface) if word):
            problems.append("queue, account and interface must be single words")
        if not re.fullmatch(r"[\w./+-]*", self.log_folder or ""):
            problems.append("log_folder must have no space or quote")
        if any("\n" in line for line in self.directives):
            problems.append("a directive must be one line")
        return problems

    @property
    def worker_bytes(self) -> int:
        return parse_memory(self.memory) // self.cores

    @property
    def seconds(self) -> int:
        """The wall time."""
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds

    def cluster(self, tls: Path, dashboard: str, port: int = 0, host: str | None = None) -> Any:
        """Start dask-jobqueue's cluster, which has a scheduler and a job script but submits no job itself."""
        import dask_jobqueue

        from percogrid.scheduler.runners.closed_scheduler import ClosedScheduler

        kind = getattr(dask_jobqueue, _CLASSES[self.system])
        security = load_security(tls, is_server=True)
        certificates = {path for path in security.get_tls_config_for_role("worker").values() if isinstance(path, str)}
        reads_standard_input = self.system == "lsf"

        class Job(kind.job_cls):  # type: ignore[name-defined,misc]
            def job_script(self) -> str:
                """The script with the certificates' paths quoted, which dask-jobqueue does not do."""
                script = str(super().job_script())
                for path in certificates:
                    script = script.replace(path, shlex.quote(path))
                return script

            async def _submit_job(self, script: str) -> Any:
                """Submit the script. dask-jobqueue's call of `bsub` would throw away the reason for a refusal."""
                if reads_standard_input:
                    return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)
                return await super()._submit_job(script)

        total = self.seconds
        minutes = math.ceil(self.seconds / 60)
        exports = [
            f"export DASK_{key.upper().replace('.', '__').replace('-', '_')}={value}"
            for key, value in DASK_CONFIG.items()
        ]
        where = {"interface": self.interface} if self.interface else {"host": host or socket.gethostname()}
        billing = "project" if self.system in ("lsf", "sge") else "account"
        return kind(
            job_cls=Job,
            scheduler_cls=ClosedScheduler,
            job_name="percogrid",
            cores=self.cores,
            processes=self.cores,
            memory=f"{parse_memory(self.memory)}B",
            walltime=f"{minutes // 60}:{minutes % 60:02}" if self.system == "lsf" else self.walltime,
            queue=self.queue,
            interface=self.interface,
            python=shlex.quote(self.python or sys.executable),
            log_directory=self.log_folder,
            job_extra_directives=self._all_directives(),
            # LSF refuses a second `span`, and dask-jobqueue adds one.
            job_directives_skip=["span["] if any("span[" in line for line in self.directives) else [],
            job_script_prologue=[*exports, *self.prologue],
            # Workers retire before the batch system would kill them.
            worker_extra_args=[
                *("--lifetime", f"{total * _RETIRE_AT:.0f}s", "--lifetime-stagger", f"{total * _STAGGER:.0f}s"),
                *("--no-dashboard", "--worker-class", _WORKER_CLASS),
            ],
            security=security,
            protocol="tls://",
            scheduler_options={"dashboard_address": dashboard, "port": port, **where},
            **{billing: self.account},
        )

    def _all_directives(self) -> list[str]:
        """The directives, with one for the shell where that is needed.

        Grid Engine and PBS may ignore the script's `#!` and run csh, in which it would die without a message.
        """
        names_shell = any("-S" in line.split() for line in self.directives)
        needs_shell = self.system in ("sge", "pbs") and not names_shell
        return [*self.directives, "-S /bin/bash"] if needs_shell else list(self.directives)
