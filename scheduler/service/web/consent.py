"""A request's consent to get the rows of a dataset that is not trusted or is incomplete.

A request consents by `strict=false`. A browser that has done so for a page is not asked again for that dataset's pages,
until its session ends or the verdict changes. A download never goes by that memory.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Query, Request
from fastapi.responses import Response

from percogrid.engine.verdict import Verdict
from percogrid.scheduler.service.users import digest
from percogrid.scheduler.service.web.prefix import prefix_of
from percogrid.scheduler.service.web.rendering import COOKIE, wants_page

_CONFIRMED_COOKIE = "percogrid_confirmed"
_MOST_REMEMBERED = 100  # a cookie holds 4 kB
_KEY_LENGTH = 16

Strict = Annotated[
    bool, Query(description="False gives the rows of a dataset that is not trusted or is incomplete, marked as such.")
]


@dataclass(frozen=True)
class Consent:
    """What a request, or its browser before, has said about getting unsound rows."""

    strict: bool = True
    is_for_page: bool = False
    session: str = ""
    confirmed: tuple[str, ...] = ()  # a key for each verdict that this browser has confirmed, from the oldest

    def covers(self, job: int, verdict: Verdict) -> bool:
        return not self.strict or self._key(job, verdict) in self.confirmed

    def remember(self, verdicts: Iterable[tuple[int, Verdict]], request: Request, response: Response) -> None:
        """Have the browser keep what this request has confirmed. Each verdict comes with its job."""
        if self.strict or not self.session:
            return
        new_keys = [self._key(job, verdict) for job, verdict in verdicts]
        keys = list(dict.fromkeys([*self.confirmed, *new_keys]))
        response.set_cookie(
            _CONFIRMED_COOKIE,
            ".".join(keys[-_MOST_REMEMBERED:]),
            path=prefix_of(request) or "/",
            httponly=True,
            samesite="lax",
            secure=request.url.scheme == "https",
        )

    def _key(self, job: int, verdict: Verdict) -> str:
        return digest(f"confirmed {self.session} {job} {verdict.lines!a}")[:_KEY_LENGTH]


def _as_stated(strict: Strict = True) -> Consent:
    return Consent(strict)


def _as_stated_or_remembered(request: Request, strict: Strict = True) -> Consent:
    if not wants_page(request):
        return Consent(strict)
    keys = request.cookies.get(_CONFIRMED_COOKIE, "").split(".")
    confirmed = tuple(key for key in keys if len(key) == _KEY_LENGTH and key.isascii() and key.isalnum())
    return Consent(strict, is_for_page=True, session=request.cookies.get(COOKIE, ""), confirmed=confirmed)


StatedConsent = Annotated[Consent, Depends(_as_stated)]
PageConsent = Annotated[Consent, Depends(_as_stated_or_remembered)]
