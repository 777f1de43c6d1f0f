"""Slow the guessing of tokens, without slowing or locking out those who are at work already."""

from __future__ import annotations

import asyncio
import time
from collections import OrderedDict
from dataclasses import dataclass, field

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.users import User, Users, digest

_FREE_TRIES = 3
_FIRST_DELAY = 0.5
_LONGEST_DELAY = 8
_LONGEST_WAIT = 30
_FORGET_SECONDS = 900
_MAX_ADDRESSES = 10_000


@dataclass
class _Caller:
    right: set[str] = field(default_factory=set)  # hashes of the tokens that it has sent
    wrong: set[str] = field(default_factory=set)
    first_failure: float = 0
    last_turn: float = 0


def address_of(connection: HTTPConnection) -> str:
    return connection.client.host if connection.client else ""


class Throttle:
    """Checks tokens. After a few wrong ones, each new token from that address waits its turn.

    A right one waits too, or a quick answer would tell it from the wrong ones.
    """

    def __init__(self, users: Users, database: JobDatabase) -> None:
        self._users = users
        self._database = database
        self._callers: OrderedDict[str, _Caller] = OrderedDict()

    async def identify(self, token: str, address: str) -> User | None:
        """The holder of a token, if it is a right one. Raises status 429 if too many are waiting."""
        caller = self._caller(address)
        key = digest(token)
        if key not in caller.right and key not in caller.wrong and len(caller.wrong) >= _FREE_TRIES:
            await _wait_for_turn(caller)
        user = self._users.with_token(token)
        if user:
            caller.right.add(key)
        elif key not in caller.wrong:  # a script that repeats an old token is not guessing
            if not caller.wrong:
                caller.first_failure = time.monotonic()
            caller.wrong.add(key)
            detail = f"wrong token number {len(caller.wrong)} from this address"
            await run_in_threadpool(self._database.note, "login", address, "refused", detail)
        return user

    def _caller(self, address: str) -> _Caller:
        caller = self._callers.setdefault(address, _Caller())
        self._callers.move_to_end(address)
        if len(self._callers) > _MAX_ADDRESSES:
            self._callers.popitem(last=False)
        if time.monotonic() - caller.first_failure > _FORGET_SECONDS:
            caller.wrong.clear()
        return caller


async def _wait_for_turn(caller: _Caller) -> None:
    delay = min(_FIRST_DELAY * 2 ** (len(caller.wrong) - _FREE_TRIES), _LONGEST_DELAY)
    wait = max(caller.last_turn - time.monotonic(), 0) + delay
    if wait > _LONGEST_WAIT:
        detail = "too many wrong tokens have come from this address; try again in a minute"
        raise HTTPException(429, detail, {"retry-after": "60"})
    caller.last_turn = time.monotonic() + wait
    await asyncio.sleep(wait)
