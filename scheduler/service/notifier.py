"""Post the end of each job to the administrator's address. What is not delivered yet outlasts a restart."""

from __future__ import annotations

import json
import logging
import re
import threading
import time
from contextlib import AbstractContextManager

import httpx

from percogrid.engine.errors import UsageError
from percogrid.nodes.process.tls import is_loopback
from percogrid.scheduler.service.background import in_background
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.notices import notice
from percogrid.scheduler.service.records import Record

log = logging.getLogger("percogrid")

_LOOK_SECONDS = 0.5
_TIMEOUT_SECONDS = 10
_LONGEST_PAUSE = 900
_MOST_TRIES = 106  # with pauses that double from 1 s, that is a day


def checked_address(given: str) -> httpx.URL:
    """The value of --notify as a URL. It is never shown, since a webhook's address is its secret."""
    try:
        address = httpx.URL(given.strip())
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    except httpx.InvalidURL:
        pass
    raise UsageError("--notify needs a URL that begins with http:// or https://")


def checked_public_url(given: str) -> str:
    if not re.fullmatch(r"https?://[^\s<>|?#]+", given):
        raise UsageError(f"--public-url {given!r} is not an address such as https://example.org/percogrid")
    return given.rstrip("/")


class Notifier:
    """A thread that posts the notices that are due, and tries the refused ones again ever less often."""

    def __init__(self, database: JobDatabase, address: httpx.URL, server: str, public_url: str | None = None) -> None:
        """Links go to `public_url`, or else to where staff last reached the server, or else to `server`."""
        self._database = database
        self._address = address
        self._server = server
        self._public_url = public_url
        self._closing = threading.Event()

    def running(self) -> AbstractContextManager[None]:
        return in_background("notifier", self._keep_sending, self._closing)

    def _keep_sending(self) -> None:
        while not self._closing.is_set():
            try:
                # The site's proxy and its authorities are for addresses outside. No redirect is followed.
                with httpx.Client(timeout=_TIMEOUT_SECONDS, trust_env=not is_loopback(self._address.host)) as http:
                    while not self._closing.wait(_LOOK_SECONDS):
                        self.send_due(http)
            except Exception as error:  # such as lost storage
                log.warning("Cannot send notices: %s", error)
                self._closing.wait(_TIMEOUT_SECONDS)

    def send_due(self, http: httpx.Client) -> None:
        for row in self._database.select("SELECT * FROM notices WHERE due <= ? ORDER BY id LIMIT 100", time.time()):
            if self._closing.is_set():
                return
            job = json.loads(row["job"])
            tries = row["tries"] + 1
            site = self._public_url or self._database.site() or self._server
            fault = self._post(http, notice(row["id"], job, site))
            is_over = not fault or tries >= _MOST_TRIES
            with self._database.transaction() as db:
                if is_over:
                    db.execute("DELETE FROM notices WHERE id = ?", [row["id"]])
                else:
                    due = time.time() + min(2 ** row["tries"], _LONGEST_PAUSE)
                    db.execute("UPDATE notices SET tries = ?, due = ? WHERE id = ?", [tries, due, row["id"]])
            subject = f"of job {job['id']}"
            if not fault:
                self._database.note("notice", subject, "sent")
            elif is_over:
                self._database.note("notice", subject, "given up", fault)
            elif tries == 1:
                self._database.note("notice", subject, "will be tried again", fault)

    def _post(self, http: httpx.Client, body: Record) -> str | None:
        """Post a notice, and give the reason if it was not taken. The answer's body is not read."""
        content = json.dumps(body)
        headers = {"content-type": "application/json"}
        try:
            with http.stream("POST", self._address, content=content, headers=headers) as answer:
                return None if answer.is_success else f"HTTP status {answer.status_code}"
        except httpx.HTTPError as error:
            return type(error).__name__
