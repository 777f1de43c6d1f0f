"""A dataset in the formats of other programs, made when it is asked for."""

import json
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import Response, StreamingResponse

from percogrid.engine.errors import PercogridError, UsageError
from percogrid.nodes.store.best_rows import best_protein_matrix
from percogrid.nodes.store.matrices import MATRICES, Matrices
from percogrid.scheduler.service.web.access import Seen
from percogrid.scheduler.service.web.api import JobId, attachment
from percogrid.scheduler.service.web.result.export_offers import note_written
from percogrid.scheduler.service.web.tables.datasets import ServedDataset

Export = Literal["mzid", "mztab", "pepxml", "flashlfq", "peptide_matrix", "protein_matrix", "best_proteins"]

_TEXT, _XML = "text/tab-separated-values", "application/xml"
_FILES = {
    "mzid": ("mzid", _XML),
    "mztab": ("mzTab", _TEXT),
    "pepxml": ("pep.xml", _XML),
    "flashlfq": ("flashlfq.tsv", _TEXT),
}
_AT_ONCE = 2
_REFUSED = 2  # the command's status for input that will not do


def export_routes() -> APIRouter:
    routes, places = APIRouter(tags=["results"]), threading.BoundedSemaphore(_AT_ONCE)

    @routes.get("/jobs/{job}/datasets/{name}/exports/{export}", include_in_schema=False)  # a refusal is a page there
    @routes.get("/api/jobs/{job}/datasets/{name}/exports/{export}")
    def download_export(
        sight: Seen,
        job: JobId,
        name: str,
        export: Export,
        q: Annotated[float | None, Query(ge=0, le=1)] = None,
        by: str = "",
    ) -> Response:
        """What `percogrid export` writes, or a matrix of PSMs by run. Status 400 says what the input lacks.

        A matrix takes a q-value, and `by`, a column of the samples whose runs it adds up.
        The header `Export-Warnings` has the export's warnings as a JSON list.
        """
        dataset, warnings = ServedDataset(sight, job, name), list[str]()
        if export not in _FILES:
            dataset.files(MATRICES.get(export, "protein_runs"))
            matrices = Matrices.of(dataset.folder, dataset.summary, q, by)
            content = (
                matrices.lines(export)
                if export in MATRICES
                else matrices.as_lines([best_protein_matrix(matrices, dataset.summary)])
            )
            ending, kind, warnings = f"{export}.tsv", _TEXT, list(matrices.warnings)
        elif q is not None or by:
            raise UsageError("only the matrices take q and by")
        elif not places.acquire(blocking=False):
            raise HTTPException(429, "the server is writing other exports; try again shortly", {"retry-after": "30"})
        else:
            try:
                ending, kind = _FILES[export]
                content, warnings = _exported(dataset, export, f"{name}.{ending}")
                note_written(dataset, export, warnings)
            finally:
                places.release()
        headers = {
            **attachment(f"{name}.{ending}"),
            "export-warnings": json.dumps([text[:300] for text in warnings[:10]]),
        }
        return StreamingResponse(content, media_type=kind, headers=headers)

    return routes


def _exported(dataset: ServedDataset, format: str, name: str) -> tuple[Iterator[bytes], list[str]]:
    """By the command, in a process of its own: a large export takes minutes, and must not slow the server."""
    fasta = dataset.summary.get("proteins", {}).get("fasta")
    for path in filter(None, [fasta and Path(fasta["path"]), *map(dataset.spectrum_file, dataset.runs)]):
        dataset.check_readable(path)
    scratch = TemporaryDirectory(prefix="export-", dir=dataset.folder.parent)
    path = Path(scratch.name) / name
    program = [sys.executable, "-P", "-m", "percogrid"]  # -P: no module is taken from the working folder
    command = [*program, "export", str(dataset.folder), "--format", format, "-o", str(path)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if done.returncode:
        scratch.cleanup()
        cause = done.stderr.strip().removeprefix("Error: ").replace(f"{dataset.folder}: ", "")
        failure = UsageError if done.returncode == _REFUSED else PercogridError
        raise failure(
            f"{name} cannot be written: {cause}\nThe options are those of `percogrid export {dataset.folder}`."
        )

    def pieces() -> Iterator[bytes]:
        with scratch, path.open("rb") as handle:
            while piece := handle.read(2**20):
                yield piece

    return pieces(), re.findall(r"(?m)^\S+ Warning: (.*)", done.stderr)
