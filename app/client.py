"""Submit jobs to a server, and follow them."""

from __future__ import annotations

import getpass
import json
import os
import ssl
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from http import HTTPStatus
from pathlib import Path
from typing import Any, Unpack
from urllib.parse import quote, urlencode, urlsplit

from percogrid.engine.errors import ClusterError, DiskFull, PercogridError, UsageError
from percogrid.engine.parameters import parameters_of
from percogrid.engine.settings import Settings
from percogrid.scheduler.planning.arguments import (
    FILE_ARGUMENTS,
    PathLike,
    Paths,
    SubmitArguments,
    keywords_of,
    listed_paths,
)

__all__ = ["Client"]

Record = dict[str, Any]

_TIMEOUT_SECONDS = 300  # a server checks every file of a batch before it answers
_POLL_SECONDS = 0.5
_OUTAGE_SECONDS = 600
_SUBMIT_TRIES = 3
_DELETED_AT_ONCE = 500  # a proxy takes no longer address


class Client:
    """A connection to a server. Jobs are dicts, as its JSON API gives them."""

    def __init__(self, server: str, token: str | None = None, *, ca: PathLike | None = None) -> None:
        """The token is PERCOGRID_TOKEN unless given. `ca` is the authority of the server's HTTPS certificate."""
        url = urlsplit(server if "://" in server else f"http://{server}")
        if url.scheme not in ("http", "https") or not url.hostname:
            raise UsageError(f"{server!r} is not the URL of a server, such as http://127.0.0.1:8765")
        self._url = f"{url.scheme}://{url.netloc}{url.path.rstrip('/')}"
        self._token = (token or os.environ.get("PERCOGRID_TOKEN", "")).strip()
        if not (self._token and self._token.isascii() and self._token.isprintable()):
            raise UsageError(
                "set PERCOGRID_TOKEN to your token; the server's own is in the file `token` in its workspace"
            )
        self._tls = _tls_context(url.scheme, ca)

    @keywords_of(SubmitArguments)
    def submit(self, inputs: Paths = (), **arguments: Unpack[SubmitArguments]) -> Record:
        """Queue what `run` would do. The files stay where they are, so the server must see them too.

        With `add_to`, the job also has that job's runs, and whatever else is not given here; an empty text or
        False clears it. `settings` may then be a dict of only those that change. The tables of `quantify` are added
        to the earlier ones, and serve each run that they have.
        `model_of` is JOB or "JOB/DATASET", whose model is applied.
        `strict` and `fail_on`, if they are given, take the place of the settings of those names.
        """
        request = _job_request(inputs, arguments)
        for _ in range(_SUBMIT_TRIES - 1):
            with suppress(ClusterError):
                return dict(self._ask("POST", "/api/jobs", request))
            time.sleep(_POLL_SECONDS)
        return dict(self._ask("POST", "/api/jobs", request))

    def jobs(
        self, *, state: str | None = None, owner: str | None = None, limit: int | None = None, search: str | None = None
    ) -> list[Record]:
        """The jobs, newest first. Each word of `search` must be a job's number, or be in its names, runs or inputs."""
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
            query = urlencode({"job": jobs[start : start + _DELETED_AT_ONCE]}, doseq=True)
            self._ask("DELETE", f"/api/jobs?{query}")

    def disk(self) -> Record:
        """The size of the workspace's disk, what is free, and what results, cached work and uploads take."""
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
        start = time.monotonic()
        answered = start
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
        """The server's answer. No proxy is used and no redirect followed, so that the token goes nowhere else."""
        import httpx

        try:
            response = httpx.request(
                method,
                self._url + path,
                content=json.dumps(body) if body else None,
                headers={"authorization": f"Bearer {self._token}", "content-type": "application/json"},
                verify=self._tls,
                trust_env=False,
                follow_redirects=False,
                timeout=_TIMEOUT_SECONDS,
            )
            answer = response.json()
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            raise _connection_error(self._url, error) from error
        if not response.is_success:
            raise _refusal(response.status_code, answer)
        return answer


def _tls_context(scheme: str, ca: PathLike | None) -> ssl.SSLContext:
    if scheme == "http":
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # or httpx would load its authorities for every request
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise UsageError(f"{ca}: cannot be read as a certificate: {error}") from error


def _connection_error(url: str, error: BaseException) -> PercogridError:
    """Why there is no answer. A certificate that is not trusted is the user's to mend, so no wait would help."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return UsageError(
                f"the server's certificate is not trusted ({cause.verify_message}); give its ca.pem by --ca"
            )
        cause = cause.__cause__ or cause.__context__
    return ClusterError(f"no percogrid server answers at {url}: {error}")


def _refusal(status: int, answer: Any) -> PercogridError:
    detail = answer.get("detail") if isinstance(answer, dict) else answer
    faults = detail if isinstance(detail, list) else []
    message = "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in faults) or str(detail)
    if status == HTTPStatus.INSUFFICIENT_STORAGE:
        return DiskFull(message)
    return UsageError(message) if status < HTTPStatus.INTERNAL_SERVER_ERROR else ClusterError(message)


def _job_request(inputs: Paths, arguments: SubmitArguments) -> Record:
    """The arguments as the API takes them."""
    request: Record = dict(arguments)
    request["inputs"] = [_for_server(path) for path in listed_paths(inputs)]
    request["key"] = uuid.uuid4().hex  # so that sending it again after a lost answer adds no second job
    for name in FILE_ARGUMENTS:
        words = parameters_of(SubmitArguments)[name].words
        if request[name] and request[name] not in words:
            path = _for_server(request[name])
            request[name] = f"./{path}" if path in words else path

    is_new_study = not arguments["add_to"]
    settings = arguments["settings"] or (Settings() if is_new_study else {})
    request["settings"] = asdict(settings) if isinstance(settings, Settings) else settings
    if arguments["owner"] is None and is_new_study:
        request["owner"] = _user()
    codes = arguments["fail_on"]
    if codes is not None:
        request["fail_on"] = [codes] if isinstance(codes, str) else list(codes)
    if arguments["model_of"] is not None:
        request["model_of"] = str(arguments["model_of"])
    return request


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
