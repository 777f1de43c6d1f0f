"""The routes that a token with projects may use. Any other is closed to it, so a new one cannot leak by oversight.

Before you list a route, have it learn of jobs only through `VisibleJobs`. The guard itself checks a `{job}` in the
path.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from starlette.exceptions import HTTPException
from starlette.routing import BaseRoute, Match
from starlette.types import Scope

from percogrid.engine.errors import StorageError
from percogrid.scheduler.service.database import NoSuchJob
from percogrid.scheduler.service.visible import VisibleJobs

_DATASET = "/jobs/{job}/datasets/{name}"

OPEN_TO_PROJECTS = frozenset(
    [
        "GET /",
        "GET /log",
        "GET /static/{name}",
        "POST /logout",
        "GET /openapi.json",
        "GET /metrics",
        "GET /submit",
        "POST /submit",
        "GET /api/files",
        "GET /api/actions",
        "GET /api/nodes",
        "GET /api/disk",
        "GET /jobs/{job}",
        "GET /jobs/{job}/overview",
        "GET /jobs/{job}/delete",
        "POST /jobs/{job}/{action}",
        "GET /jobs/delete",
        "POST /jobs/delete",
        "GET /api/jobs",
        "POST /api/jobs",
        "DELETE /api/jobs",
        "GET /api/jobs/{job}",
        "GET /api/jobs/{job}/overview",
        "DELETE /api/jobs/{job}",
        "POST /api/jobs/{job}/cancel",
        "POST /api/jobs/{job}/retry",
        f"GET {_DATASET}",
        f"GET {_DATASET}/protein",
        f"GET {_DATASET}/gene",
        f"GET {_DATASET}/site",
        f"GET {_DATASET}/peptide",
        f"GET {_DATASET}/match",
        f"GET {_DATASET}/compare",
        f"GET {_DATASET}/{{level}}",
        f"GET {_DATASET}/exports/{{export}}",
        f"GET {_DATASET}/exports/{{export}}/file",
        f"GET /api{_DATASET}",
        f"GET /api{_DATASET}/tables/{{level}}",
        f"GET /api{_DATASET}/tables/{{level}}/{{format}}",
        f"GET /api{_DATASET}/files/{{file}}",
        f"GET /api{_DATASET}/exports/{{export}}",
    ]
)


def _matching_route(routes: Sequence[BaseRoute], scope: Scope) -> tuple[str | None, dict[str, str]]:
    """The path of the route that will answer a request, and the values of its parameters."""
    for route in routes:
        match, matched_scope = route.matches(scope)
        if match is Match.FULL:
            return getattr(route, "path", None), matched_scope["path_params"]
    return None, {}


def admit_to_route(routes: Sequence[BaseRoute], scope: Scope, visible: VisibleJobs) -> None:
    """Raise unless the route that will answer is open to projects, and its job is one of theirs."""
    path, parameters = _matching_route(routes, scope)
    if f"{scope.get('method')} {path}" not in OPEN_TO_PROJECTS:
        raise HTTPException(403, "this is not open to a token with projects")
    job = parameters.get("job")
    if job is not None:
        if not re.fullmatch(r"[0-9]{1,18}", job):  # the route would read +7 and 7.0 as numbers too
            raise HTTPException(404, "there is no such job")
        try:
            visible.stored(int(job))
        except NoSuchJob as error:
            raise HTTPException(404, str(error)) from error
        except StorageError as error:
            raise HTTPException(503, str(error)) from error
