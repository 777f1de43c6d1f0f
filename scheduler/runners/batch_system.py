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
_WORD = re.compile(r"[\w.@:+-]+")
_RETIRE_AT = 0.9
_STAGGER = 0.05  # of the wall time


@dataclass(frozen=True, kw_only=True)
class BatchSystem:
    """One batch job holds `cores` workers of one thread each."""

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
        kinds = {item.name: {"int": int, "tup": list}.get(str(item.type)[:3], str) for item in fields(cls)}
        problems = [f"there is no setting {name!r}" for name in given if name not in kinds]
        problems += [
            f"{name} must be of type {kind.__name__}"
            for name, kind in kinds.items()
            if name in given and type(given[name]) is not kind
        ]
        if not problems:
            values: dict[str, Any] = {k: tuple(map(str, v)) if isinstance(v, list) else v for k, v in given.items()}
            farm = cls(system=values.pop("system", ""), **values)
            problems = farm._problems()
            if not problems:
                return farm
        raise UsageError("\n".join(f"{path}: {problem}" for problem in problems))

    def _problems(self) -> list[str]:
        checks = {
            f"system must be one of {', '.join(_CLASSES)}": self.system in _CLASSES,
            "cores and max_jobs must be at least 1, and min_jobs from 0 to max_jobs": self.cores > 0
            and 0 <= self.min_jobs <= self.max_jobs > 0,
            "walltime must be hours:minutes:seconds, and more than 0": re.fullmatch(
                r"\d+:[0-5]\d:[0-5]\d", self.walltime
            )
            and self.seconds > 0,
            "queue, account and interface must be single words": all(
                _WORD.fullmatch(word) for word in (self.queue, self.account, self.interface) if word
            ),
            "log_folder must have no space or quote": re.fullmatch(r"[\w./+-]*", self.log_folder or ""),
            "a directive must be one line": not any("\n" in line for line in self.directives),
        }
        return [problem for problem, holds in checks.items() if not holds]

    @property
    def worker_bytes(self) -> int:
        return parse_memory(self.memory) // self.cores

    @property
    def seconds(self) -> int:
        """The wall time."""
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds

    def cluster(self, tls: Path, dashboard: str, port: int = 0, host: str | None = None) -> Any:
        """A scheduler. It submits no batch job itself."""
        import dask_jobqueue

        from percogrid.scheduler.runners.closed_scheduler import ClosedScheduler

        kind = getattr(dask_jobqueue, _CLASSES[self.system])
        security = load_security(tls, is_server=True)
        certificates = {path for path in security.get_tls_config_for_role("worker").values() if isinstance(path, str)}
        reads_standard_input = self.system == "lsf"

        class Job(kind.job_cls):  # type: ignore[name-defined,misc]
            def job_script(self) -> str:
                """dask-jobqueue puts paths into the script as they are."""
                script = str(super().job_script())
                for path in certificates:
                    script = script.replace(path, shlex.quote(path))
                return script

            async def _submit_job(self, script: str) -> Any:
                """dask-jobqueue's own call of `bsub` throws away the reason for a refusal."""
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
        """Grid Engine and PBS may ignore the script's `#!` and run csh, in which it would die without a word."""
        names_shell = any("-S" in line.split() for line in self.directives)
        needs_shell = self.system in ("sge", "pbs") and not names_shell
        return [*self.directives, "-S /bin/bash"] if needs_shell else list(self.directives)
