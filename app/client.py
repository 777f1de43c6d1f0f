"""Submit jobs to a server, and follow them."""

from __future__ import annotations

import getpass
import http.client
import json
import os
import ssl
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from percogrid.engine.errors import ClusterError, DiskFull, UsageError
from percogrid.engine.settings import Settings

__all__ = ["Client"]

PathLike = str | os.PathLike[str]
Record = dict[str, Any]

_TIMEOUT_SECONDS = 300  # a server checks every file of a batch before it answers
_POLL_SECONDS = 0.5
_OUTAGE_SECONDS = 600
_SUBMIT_TRIES = 3
_DELETED_AT_ONCE = 500  # a proxy takes no longer address


class Client:
    """Jobs are dicts, as the server's JSON API gives them."""

    def __init__(self, server: str, token: str | None = None, *, ca: PathLike | None = None) -> None:
        """The token is PERCOGRID_TOKEN unless given. `ca` is the authority of the server's HTTPS certificate."""
        self._url = urlsplit(server if "://" in server else f"http://{server}")
        self._token = (token or os.environ.get("PERCOGRID_TOKEN", "")).strip()
        if self._url.scheme not in ("http", "https") or not self._url.hostname:
            raise UsageError(f"{server!r} is not the URL of a server, such as http://127.0.0.1:8765")
        if not (self._token and self._token.isascii() and self._token.isprintable()):
            raise UsageError(
                "set PERCOGRID_TOKEN to your token; the server's own is in the file `token` in its workspace"
            )
        try:
            self._context = ssl.create_default_context(cafile=ca) if self._url.scheme == "https" else None
        except OSError as error:
            raise UsageError(f"{ca}: cannot be read as a certificate: {error}") from error

    def submit(
        self,
        inputs: PathLike | Iterable[PathLike] = (),
        *,
        manifest: PathLike | None = None,
        decoy: PathLike | None = None,
        spectra: PathLike | None = None,
        fasta: PathLike | None = None,
        samples: PathLike | None = None,
        present: PathLike | None = None,
        each: bool | None = None,
        name: str | None = None,
        model: PathLike | None = None,
        settings: Settings | Record | None = None,
        strict: bool | None = None,
        fail_on: str | Iterable[str] | None = None,
        tsv: bool | None = None,
        owner: str | None = None,
        description: str | None = None,
        priority: int = 0,
        project: str | None = None,
        add_to: int | None = None,
        skip_missing: bool = False,
        model_of: int | str | None = None,
    ) -> Record:
        """Queue what `run` would do. The files stay where they are, so the server must see them too.

        With `add_to`, the job also has that job's runs, and whatever else is not given here; an empty text or
        False clears it. `settings` may then be a dict of only those that change.
        `model_of` is JOB or "JOB/DATASET", whose model is applied.
        `strict` and `fail_on`, if they are given, take the place of the settings of those names.
        """
        settings = settings or ({} if add_to else Settings())
        codes = [fail_on] if isinstance(fail_on, str) else fail_on
        files = {
            "manifest": manifest,
            "decoy": decoy,
            "spectra": spectra,
            "fasta": fasta,
            "samples": samples,
            "present": present,
            "model": model,
        }
        request = {
            "inputs": [_for_server(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)],
            **{role: _for_server(path) for role, path in files.items() if path},
            **{"each": each, "name": name, "tsv": tsv},
            "settings": asdict(settings) if isinstance(settings, Settings) else settings,
            "owner": _user() if owner is None and not add_to else owner,
            "description": description,
            "priority": priority,
            "strict": strict,
            "fail_on": None if codes is None else list(codes),
            "project": project,
            "add_to": add_to,
            "skip_missing": skip_missing,
            "model_of": None if model_of is None else str(model_of),
            "key": uuid.uuid4().hex,  # so that sending it again after a lost answer adds no second job
        }
        for _ in range(_SUBMIT_TRIES - 1):
            with suppress(ClusterError):
                return dict(self._ask("POST", "/api/jobs", request))
            time.sleep(_POLL_SECONDS)
        return dict(self._ask("POST", "/api/jobs", request))

    def jobs(
        self, *, state: str | None = None, owner: str | None = None, limit: int | None = None, search: str | None = None
    ) -> list[Record]:
        """The newest first. Each word of `search` must be a job's number, or occur in its names, runs or inputs."""
        given = {"state": state, "owner": owner, "limit": limit, "search": search}
        wanted = {name: value for name, value in given.items() if value}
        return list(self._ask("GET", f"/api/jobs?{urlencode(wanted)}"))

    def status(self, job: int) -> Record:
        return dict(self._ask("GET", f"/api/jobs/{job:d}"))

    def cancel(self, job: int) -> Record:
        return dict(self._ask("POST", f"/api/jobs/{job:d}/cancel"))

    def retry(self, job: int) -> Record:
        return dict(self._ask("POST", f"/api/jobs/{job:d}/retry"))

    def delete(self, job: int | Iterable[int]) -> None:
        """Delete a job, or several, with results and uploads, for good. A running one is cancelled first."""
        jobs = list(job) if isinstance(job, Iterable) else [job]
        for start in range(0, len(jobs), _DELETED_AT_ONCE):
            self._ask("DELETE", f"/api/jobs?{urlencode({'job': jobs[start : start + _DELETED_AT_ONCE]}, doseq=True)}")

    def disk(self) -> Record:
        """The size of the workspace's disk, what is free, and what results, kept work and uploads take."""
        return dict(self._ask("GET", "/api/disk"))

    def add_token(
        self,
        name: str,
        role: str = "submitter",
        *,
        projects: str | Iterable[str] = (),
        all_projects: bool = False,
        expires: str | None = None,
    ) -> str:
        """A new token of the role admin, submitter or viewer. The server keeps only its hash.

        With `projects` it sees only their jobs. Once the server has any, give those or `all_projects`.
        `expires` is an age such as "90d", or a date such as "2030-06-30".
        """
        listed = [projects] if isinstance(projects, str) else list(projects)
        request = {"name": name, "role": role, "projects": listed, "all_projects": all_projects, "expires": expires}
        return str(self._ask("POST", "/api/tokens", request)["token"])

    def tokens(self) -> list[Record]:
        return list(self._ask("GET", "/api/tokens"))

    def revoke_token(self, name: str) -> None:
        self._ask("DELETE", f"/api/tokens/{quote(name, safe='')}")

    def wait(
        self, job: int, *, timeout: float | None = None, on_status: Callable[[Record], None] | None = None
    ) -> Record:
        """The job once it is done, failed or cancelled. This outlasts a restart of the server.

        Its `exit_status` is 0 if it is done, 3 if it has failed only because it is not trusted, and else 1.
        """
        start = answered = time.monotonic()
        while timeout is None or time.monotonic() - start < timeout:
            try:
                found = self.status(job)
                answered = time.monotonic()
                if on_status:
                    on_status(found)
                if found["state"] not in ("queued", "running"):
                    return found
            except ClusterError:
                if time.monotonic() - answered > _OUTAGE_SECONDS:
                    raise
            time.sleep(_POLL_SECONDS)
        raise TimeoutError(f"job {job} has not ended after {timeout} s")

    def _ask(self, method: str, path: str, body: Record | None = None) -> Any:
        """Straight to the server, by no proxy and no redirect, so that the token goes nowhere else."""
        headers = {"authorization": f"Bearer {self._token}", "content-type": "application/json"}
        try:
            if self._context:
                connection: http.client.HTTPConnection = http.client.HTTPSConnection(
                    self._url.netloc, timeout=_TIMEOUT_SECONDS, context=self._context
                )
            else:
                connection = http.client.HTTPConnection(self._url.netloc, timeout=_TIMEOUT_SECONDS)
            with closing(connection):
                connection.request(
                    method, self._url.path.rstrip("/") + path, json.dumps(body) if body else None, headers
                )
                response = connection.getresponse()
                status = response.status
                answer = json.loads(response.read())
        except ssl.SSLCertVerificationError as error:
            raise UsageError(
                f"the server's certificate is not trusted ({error.verify_message}); give its ca.pem by --ca"
            ) from error
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise ClusterError(f"no percogrid server answers at {self._url.geturl()}: {error}") from error
        if status >= 300:
            detail = answer.get("detail") if isinstance(answer, dict) else answer
            faults = detail if isinstance(detail, list) else []
            message = "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in faults) or str(detail)
            raise (UsageError if status < 500 else DiskFull if status == 507 else ClusterError)(message)
        return answer


def _for_server(path: PathLike) -> str:
    """A relative path means what it does here, if it means anything; else it starts at the server's data root."""
    given = Path(path).expanduser()
    is_here = given.is_absolute() or given.exists() or (not given.anchor and any(Path().glob(str(given))))
    return str(given.absolute()) if is_here else given.as_posix()  # from Windows, /srv/searches is the server's


def _user() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return ""
