"""How a route gets the dataset that its path names, and how a dataset's page or refusal is answered."""

from typing import Annotated, Any

from fastapi import Depends, Path, Request
from fastapi.responses import JSONResponse, Response

from percogrid.scheduler.service.web.access import Visible
from percogrid.scheduler.service.web.consent import PageConsent, StatedConsent
from percogrid.scheduler.service.web.rendering import Pages, accepts_html
from percogrid.scheduler.service.web.tables.datasets import ServedDataset, Unconfirmed

JobId = Annotated[int, Path(ge=1, lt=2**63)]


def _opened(visible: Visible, job: JobId, name: str, consent: StatedConsent) -> ServedDataset:
    return ServedDataset(visible, job, name, consent)


def _browsed(visible: Visible, job: JobId, name: str, consent: PageConsent) -> ServedDataset:
    return ServedDataset(visible, job, name, consent)


Dataset = Annotated[ServedDataset, Depends(_opened)]
BrowsedDataset = Annotated[ServedDataset, Depends(_browsed)]  # only for a route that answers with `dataset_page`


def dataset_page(
    pages: Pages, request: Request, template: str, dataset: ServedDataset, status: int = 200, **values: Any
) -> Response:
    """Render a page of a dataset. The template extends of_dataset.html, which puts the verdicts above all else."""
    shared = {"dataset": dataset, "summary": dataset.summary}
    response = pages.render(request, template, status, **shared | values)
    if dataset.unsound:
        verdicts = [(unsound.job, unsound.verdict) for unsound in dataset.unsound]
        dataset.consent.remember(verdicts, request, response)
    return response


def refusal(pages: Pages, request: Request, error: Unconfirmed) -> Response:
    """The answer to a request without consent. A browser is asked to confirm, also behind a link into the API."""
    if accepts_html(request):
        return dataset_page(pages, request, "confirm.html", error.dataset, error.status_code)
    verdict = error.dataset.verdict
    answer = {"detail": error.detail, "verdict": verdict.label, "findings": verdict.findings}
    return JSONResponse(answer, error.status_code)
