"""Who may use the server: named tokens with roles and projects, and the browser sessions that they open."""

from __future__ import annotations

import hashlib
import json
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple, get_args

from percogrid.engine.errors import UsageError
from percogrid.scheduler.publishing.cache import parse_age
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.projects import EVERYTHING, Projects, check_spelling
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.sqlite_store import now, time_text

Role = Literal["viewer", "submitter", "admin"]  # each may do all that those before it may

SESSION_SECONDS = 7 * 24 * 3600


@dataclass(frozen=True)
class User:
    """The holder of a token."""

    name: str
    role: Role
    token: int | None = None  # its row; the server's own token has none
    projects: Projects = EVERYTHING
    expires: str | None = None

    @property
    def has_expired(self) -> bool:
        return self.expires is not None and self.expires <= now()

    def is_at_least(self, role: Role) -> bool:
        return get_args(Role).index(self.role) >= get_args(Role).index(role)

    def may_change(self, job: Record) -> bool:
        return self.role == "admin" or (self.role == "submitter" and job["submitter"] == self.name)


ADMIN = User("admin", "admin")


def digest(secret: str) -> str:
    """The hash under which a secret is stored. A fast one will do, since the secrets are long and random."""
    return hashlib.sha256(secret.strip().encode(errors="replace")).hexdigest()


def parse_expiry(given: str) -> str:
    """The time at which a token ends, from an age or a date. A date without a zone is in UTC."""
    try:
        try:
            moment = datetime.now(UTC) + timedelta(seconds=parse_age(given))
        except UsageError:
            moment = datetime.fromisoformat(given)
        expires = time_text(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except (ValueError, OverflowError) as error:
        raise UsageError(f"{given!r} is neither an age such as 90d nor a date such as 2030-06-30") from error
    if expires <= now():
        raise UsageError(f"the token would have expired already, at {expires}")
    return expires


class _Session(NamedTuple):
    user: User
    expires: float


def _holder_of(token: Record) -> User:
    projects = tuple(json.loads(token["projects"])) or EVERYTHING
    return User(token["name"], token["role"], token=token["id"], projects=projects, expires=token["expires"])


class Users:
    """The tokens and browser sessions. They are also held in memory, so that no request waits for the database."""

    def __init__(self, database: JobDatabase, admin_token: str) -> None:
        self._database = database
        self._admin_hash = digest(admin_token)
        self._lock = threading.Lock()
        self._by_hash = {self._admin_hash: ADMIN}
        for row in database.select("SELECT * FROM tokens WHERE revoked IS NULL"):
            self._by_hash[row["hash"]] = _holder_of(row)
        in_force = {user.token: user for user in self._by_hash.values()}
        self._sessions = {
            row["hash"]: _Session(in_force[row["token"]], row["expires"])
            for row in database.select("SELECT * FROM sessions")
            if row["token"] in in_force
        }

    def with_token(self, token: str) -> User | None:
        user = self._by_hash.get(digest(token))
        return None if user is None or user.has_expired else user

    def tokens(self) -> list[Record]:
        query = "SELECT name, role, projects, created, expires, revoked FROM tokens ORDER BY name, id"
        return [row | {"projects": json.loads(row["projects"])} for row in self._database.select(query)]

    def add_token(
        self,
        name: str,
        role: Role,
        actor: str,
        projects: Sequence[str] = (),
        expires: str | None = None,
        all_projects: bool = False,
    ) -> str:
        """Make a token and give its secret, which is stored nowhere. It may take the name of one that has expired."""
        if projects and all_projects:
            raise UsageError("give either --project or --all-projects")
        if not (projects or all_projects) and self._database.projects():
            raise UsageError("this server has projects, so say what the token may see: --project or --all-projects")
        token = secrets.token_hex(24)
        if any(user.name == name and user.has_expired for user in list(self._by_hash.values())):
            self.revoke_token(name, actor)
        with self._lock:
            check_spelling(projects, self._database.projects())
            if any(user.name.casefold() == name.casefold() for user in self._by_hash.values()):
                raise UsageError(f"there is a token named {name!r} already; revoke it first, or choose another name")
            with self._database.transaction() as db:
                query = "INSERT INTO tokens (name, role, hash, created, projects, expires) VALUES (?,?,?,?,?,?)"
                row = db.execute(query, [name, role, digest(token), now(), json.dumps(projects), expires]).lastrowid
            self._by_hash[digest(token)] = User(name, role, row, tuple(projects) or EVERYTHING, expires)
        detail: str = role
        if projects:
            detail += f" of {', '.join(projects)}"
        if expires:
            detail += f", until {expires}"
        self._database.note("token", name, "added", detail, actor)
        return token

    def revoke_token(self, name: str, actor: str) -> None:
        """Revoke a token, and end its sessions."""
        if name == ADMIN.name:
            raise UsageError("the server's own token cannot be revoked; start the server with another")
        with self._lock:
            kept = {key: user for key, user in self._by_hash.items() if user.name != name}
            if len(kept) == len(self._by_hash):
                raise UsageError(f"there is no token named {name!r} in force")
            with self._database.transaction() as db:
                db.execute("UPDATE tokens SET revoked = ? WHERE name = ? AND revoked IS NULL", [now(), name])
            self._by_hash = kept
            self._sessions = {key: session for key, session in self._sessions.items() if session.user.name != name}
        self._database.note("token", name, "revoked", "", actor)

    def _session_hash(self, cookie: str) -> str:
        """The hash of a session's cookie and of the server's token, so that changing that token ends every session."""
        return digest(f"{self._admin_hash} {cookie}")

    def in_session(self, cookie: str) -> User | None:
        session = self._sessions.get(self._session_hash(cookie))
        if session and session.expires > time.time() and not session.user.has_expired:
            return session.user
        return None

    def log_in(self, user: User, address: str) -> str:
        """Open a session, and give its cookie."""
        cookie = secrets.token_hex(24)
        start = time.time()
        key = self._session_hash(cookie)
        expires = start + SESSION_SECONDS
        with self._lock:
            self._sessions = {other: session for other, session in self._sessions.items() if session.expires > start}
            if user in self._by_hash.values():  # unless it was revoked this moment
                self._sessions[key] = _Session(user, expires)
        self._database.write_soon("DELETE FROM sessions WHERE expires < ?", start)
        self._database.write_soon("INSERT INTO sessions VALUES (?,?,?)", key, user.token, expires)
        self._database.note("login", address, "logged in", "", user.name)
        return cookie

    def log_out(self, cookie: str, address: str) -> None:
        with self._lock:
            ended = self._sessions.pop(self._session_hash(cookie), None)
        if ended:
            self._database.write_soon("DELETE FROM sessions WHERE hash = ?", self._session_hash(cookie))
            self._database.note("login", address, "logged out", "", ended.user.name)
