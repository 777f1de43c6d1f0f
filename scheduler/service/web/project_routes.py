"""The routes that a token with projects may use. Any other is closed to it, so a new one cannot leak by oversight.

Before you list a route, have it learn of jobs only through `Sight`. The guard itself checks a `{job}` in the path.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from starlette.exceptions import HTTPException
from starlette.routing import BaseRoute, Match
from starlette.types import Scope

from percogrid.engine.errors import StorageError
from percogrid.scheduler.service.database import NoSuchJob
from percogrid.scheduler.service.sight import Sight

_DATASET = "/jobs/{job}/datasets/{name}"

OPEN_TO_PROJECTS = frozenset(
    [
        *("GET /", "GET /log", "GET /static/{name}", "POST /logout", "GET /openapi.json", "GET /metrics"),
        *("GET /submit", "POST /submit", "GET /api/files", "GET /api/actions", "GET /api/nodes", "GET /api/disk"),
        *("GET /jobs/{job}", "GET /jobs/{job}/overview", "GET /jobs/{job}/delete", "POST /jobs/{job}/{action}"),
        *(
            "GET /api/jobs",
            "POST /api/jobs",
            "GET /api/jobs/{job}",
            "GET /api/jobs/{job}/overview",
            "DELETE /api/jobs/{job}",
        ),
        *("POST /api/jobs/{job}/cancel", "POST /api/jobs/{job}/retry"),
        *("GET /jobs/delete", "POST /jobs/delete", "DELETE /api/jobs"),
        *(f"GET {_DATASET}{page}" for page in ("", "/protein", "/peptide", "/match", "/compare", "/{level}")),
        *(f"GET /api{_DATASET}{part}" for part in ("", "/tables/{level}", "/tables/{level}/{format}", "/files/{file}")),
        *(f"GET {_DATASET}/exports/{{export}}", f"GET /api{_DATASET}/exports/{{export}}"),
        f"GET {_DATASET}/exports/{{export}}/file",
    ]
)


def admit_to_route(routes: Sequence[BaseRoute], scope: Scope, sight: Sight) -> None:
    """Raise unless the route that will answer is open to projects, and its job is one of theirs."""
    matches = ((route, *route.matches(scope)) for route in routes)
    route, found = next(((route, found) for route, match, found in matches if match is Match.FULL), (None, {}))
    if f"{scope.get('method')} {getattr(route, 'path', None)}" not in OPEN_TO_PROJECTS:
        raise HTTPException(403, "this is not open to a token with projects")
    job = found["path_params"].get("job")
    if job is not None:
        if not re.fullmatch(r"[0-9]{1,18}", job):  # the route would read +7 and 7.0 as numbers too
            raise HTTPException(404, "there is no such job")
        try:
            sight.stored(int(job))
        except NoSuchJob as error:
            raise HTTPException(404, str(error)) from error
        except StorageError as error:
            raise HTTPException(503, str(error)) from error
