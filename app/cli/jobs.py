"""`percogrid submit`, `status`, `cancel`, `retry` and `delete`: jobs on a server."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict
from typing import Any
from urllib.parse import quote

import click
from click.core import ParameterSource

from percogrid.cli import options as shared
from percogrid.cli.closing import count_rows, print_table
from percogrid.cli.config import config_option
from percogrid.cli.errors import guarded
from percogrid.cli.help import SectionedCommand
from percogrid.cli.outcome import genes_and_sites
from percogrid.client import Client, Record
from percogrid.engine.errors import UsageError
from percogrid.engine.parameters import Section
from percogrid.engine.statuses import DONE, FAILED, INTERRUPTED
from percogrid.engine.study.lists import list_counts, site_lines
from percogrid.engine.study.wording import outlier_lines, zero_lines
from percogrid.engine.summary import Summary
from percogrid.scheduler.planning.arguments import QueueArguments
from percogrid.scheduler.service.outcome import job_warning_lines, unsound_verdicts

server_options = shared.together(
    shared.option_in(
        Section.SERVER,
        "--server",
        envvar="PERCOGRID_SERVER",
        default="http://127.0.0.1:8765",
        metavar="URL",
        show_default=True,
        show_envvar=True,
    ),
    shared.option_in(Section.SERVER, "--token", envvar="PERCOGRID_TOKEN", show_envvar=True),
    shared.option_in(
        Section.SERVER,
        "--ca",
        envvar="PERCOGRID_CA",
        show_envvar=True,
        type=click.Path(),
        metavar="FILE",
        help="The server's ca.pem, for HTTPS.",
    ),
)
_wait = shared.option_in(
    Section.SERVER,
    "--wait",
    is_flag=True,
    help="Until the job ends. The exit status is then 1 if it has failed, or 3 if it is not trusted.",
)
_json = click.option("--json", "as_json", is_flag=True, help="Print what the API gives.")
_job = click.argument("job", type=click.IntRange(1))


class _SummaryClient(Client):
    """A client that also reads summaries, since the record of a job counts no genes and sites."""

    def summaries(self, job: Record) -> dict[str, Summary]:
        """The summaries of a job's datasets that have proteins, by name."""
        found = {}
        for dataset in job["datasets"]:
            if "proteins" in dataset["counts"]:
                path = f"/api/jobs/{job['id']}/datasets/{quote(dataset['name'], safe='')}"
                with suppress(UsageError):  # a retry may be replacing the result
                    found[dataset["name"]] = self._ask("GET", path)
        return found


def client_from(options: dict[str, Any]) -> _SummaryClient:
    return _SummaryClient(options.pop("server"), options.pop("token"), ca=options.pop("ca"))


@click.command(cls=SectionedCommand, short_help="Queue a job on a server.")
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@server_options
@_wait
@_json
@shared.declared_options(QueueArguments)
@config_option
@shared.job_options
@guarded
def submit(wait: bool, as_json: bool, **options: Any) -> int:
    """Queue what `percogrid run` would do. The inputs must lie under the server's data root."""
    client = client_from(options)
    settings = shared.take_settings(options)
    # What the user has not said is left to the job that this one adds to.
    arguments = {name: value for name, value in options.items() if _is_given(name)}
    changed_settings = _given(asdict(settings))
    job = client.submit(settings=changed_settings if options["add_to"] else settings, **arguments)
    click.echo(f"Submitted job {job['id']}", err=as_json)
    if wait:
        return _wait_for(client, job["id"], as_json)
    if as_json:
        _show(client, job, as_json)
    return DONE


def _is_given(option: str) -> bool:
    """Whether a flag or the --config file has set an option."""
    source = click.get_current_context().get_parameter_source(option)
    return source not in (None, ParameterSource.DEFAULT)


def _given(settings: Record) -> Record:
    """The settings that a flag or the --config file has set."""
    given: Record = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            inner = _given(value)
            if inner or _is_given(name):
                given[name] = inner
        elif _is_given(name):
            given[name] = value
    return given


@click.command(short_help="Show a server's jobs, or one of them.")
@click.argument("job", type=click.IntRange(1), required=False)
@server_options
@_wait
@_json
@click.option("--search", metavar="WORDS", help="Only jobs with these words in their number, names, runs or inputs.")
@guarded
def status(job: int | None, wait: bool, as_json: bool, search: str | None, **options: Any) -> int:
    """Show the latest 50 jobs, or all about one JOB."""
    client = client_from(options)
    if job and wait:
        return _wait_for(client, job, as_json)
    if job:
        _show(client, client.status(job), as_json)
    elif as_json:
        click.echo(json.dumps(client.jobs(limit=50, search=search), indent=1))
    else:
        _show_queue(client.jobs(limit=50, search=search), client)
    return DONE


@click.command(short_help="Cancel a job on a server.")
@_job
@server_options
@guarded
def cancel(job: int, **options: Any) -> None:
    """Cancel a waiting or running JOB. Its finished work is kept for a retry."""
    click.echo(f"Job {job} is {client_from(options).cancel(job)['state']}")


@click.command(short_help="Queue a failed or cancelled job again.")
@_job
@server_options
@_wait
@guarded
def retry(job: int, wait: bool, **options: Any) -> int:
    """Queue a failed or cancelled JOB again. Only what is missing or changed is done."""
    client = client_from(options)
    click.echo(f"Job {job} is {client.retry(job)['state']}")
    return _wait_for(client, job, as_json=False) if wait else DONE


@click.command(short_help="Delete jobs from a server, with their results.")
@click.argument("job", type=click.IntRange(1), nargs=-1, required=True)
@server_options
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
@guarded
def delete(job: tuple[int, ...], yes: bool, **options: Any) -> int:
    """Delete each JOB with its results and uploads, for good. A running one is cancelled first."""
    client = client_from(options)
    numbers = list(dict.fromkeys(job))
    if not (yes or _confirms_deletion([client.status(number) for number in numbers])):
        click.echo("Nothing was deleted", err=True)
        return FAILED
    client.delete(numbers)
    click.echo("\n".join(f"Job {number} is deleted" for number in numbers))
    return DONE


def _confirms_deletion(jobs: list[Record]) -> bool:
    names = [_printable(f"job {job['id']} ({job['phase']}: {_title(job)})") for job in jobs]
    if len(names) == 1:
        question = f"Delete {names[0]} and its results?"
    else:
        question = "".join(f"  {name}\n" for name in names) + f"Delete these {len(names)} jobs and their results?"
    try:
        return click.confirm(question, err=True)
    except click.Abort as error:
        raise UsageError("nothing was deleted; give --yes to delete without being asked") from error


def _title(job: Record) -> str:
    request = job["request"]
    return str(job["description"] or ", ".join(request["inputs"][:3]) or request["manifest"] or request["name"] or "")


def size_text(size: int) -> str:
    """A number of bytes, as the pages give it."""
    from jinja2.filters import do_filesizeformat

    return do_filesizeformat(size, binary=True)


def _printable(text: str) -> str:
    """The text without control characters, since other users' words must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text).rstrip()


def _state_line(job: Record) -> str:
    return _printable(f"Job {job['id']}: {job['phase']}. {job['status']}")


def _steps(job: Record) -> str:
    return "; ".join(f"{step['dataset'] or 'all'}: {step['step']}" for step in job["progress"][:3])


def _show_queue(jobs: list[Record], client: Client) -> None:
    row = "{:>6}  {:<9}  {:<25}  {:<12}  {}".format
    click.echo(row("Job", "State", "Submitted", "Owner", "Description"))
    for job in jobs:
        outliers = sum(len(dataset["outliers"]) for dataset in job["datasets"])
        labels = sorted({verdict.label for verdict in unsound_verdicts(job)})
        notes = [
            *(f"[{label.lower()}]" for label in labels),
            f"[{outliers} standing out]" if outliers else "",
            f"[project {job['project']}]" if job["project"] else "",
            job["description"],
            job["status"],
        ]
        owner = job["owner"] or job["submitter"]
        click.echo(_printable(row(job["id"], job["phase"], job["submitted"], owner, "  ".join(filter(None, notes)))))
    _show_disk(client.disk())


def _show_disk(disk: Record) -> None:
    free, total, results, kept, uploads = (
        size_text(disk[f"{use}_bytes"] or 0) for use in ("free", "total", "result", "kept", "upload")
    )
    room = "" if disk["total_bytes"] is None else f"{free} of {total} are free. "  # a project is not told
    click.echo(f"Disk: {room}Results take {results}, cached work {kept} and uploads {uploads}.", err=True)
    if disk["problem"]:
        click.echo(f"Warning: jobs wait, because {disk['problem']}.", err=True)


def _wait_for(client: _SummaryClient, number: int, as_json: bool) -> int:
    last_news: object = None

    def say(job: Record) -> None:
        nonlocal last_news
        tenths_done = int(10 * (job["share_done"] or 0))
        news = (job["waiting_for"] and job["status"], _steps(job), tenths_done)
        if job["state"] in ("queued", "running") and news != last_news:
            last_news = news
            click.echo(_printable(f"{_state_line(job)} {_steps(job)}"), err=True)

    try:
        job = client.wait(number, on_status=say)
    except KeyboardInterrupt:
        click.echo(
            f"Job {number} goes on. Use `percogrid status {number} --wait` or `percogrid cancel {number}`.", err=True
        )
        return INTERRUPTED
    _show(client, job, as_json)
    return int(job["exit_status"])


def _show(client: _SummaryClient, job: Record, as_json: bool) -> None:
    """Print a job. With `as_json`, standard output has the record alone, with any genes and sites."""
    summaries = client.summaries(job)
    for verdict in unsound_verdicts(job):
        click.echo("\n  - ".join(map(_printable, verdict.lines)), err=as_json)
    for line in job_warning_lines(job):
        click.echo(_printable(line), err=as_json)
    if as_json:
        datasets = [_with_lists(dataset, summaries.get(dataset["name"])) for dataset in job["datasets"]]
        click.echo(json.dumps({**job, "datasets": datasets}, indent=1))
    else:
        click.echo(_printable(f"{_state_line(job)} {_steps(job)}"))
        _show_counts(job, summaries)
    errors = [f"run {run['run']!r} failed: {run['error']}" for run in job["runs"] if run["error"]]
    for error in errors or filter(None, [job["error"]]):
        click.echo(_printable(f"Error: {error}"), err=True)


def _with_lists(dataset: Record, summary: Summary | None) -> Record:
    lists = genes_and_sites(summary) if summary else {}
    return dataset | {name: counts for name, counts in lists.items() if counts}


def _show_counts(job: Record, summaries: dict[str, Summary]) -> None:
    finished = [dataset for dataset in job["datasets"] if dataset["counts"]]
    if not finished:
        return
    at_one_percent = {}  # by the name with its verdict
    counts = {}
    for dataset in finished:
        name = f"{dataset['name']} ({dataset['verdict']})" if dataset["verdict"] else dataset["name"]
        accepted = {level: {"0.01": count} for level, count in dataset["counts"].items()}
        for level, count in dataset["counts_q05"].items():
            accepted[level]["0.05"] = count
        if dataset["name"] in summaries:
            accepted = list_counts(summaries[dataset["name"]])
        at_one_percent[name] = accepted
        if dataset["counts_q05"]:
            counts[dataset["name"]] = accepted
    print_table(count_rows(at_one_percent))
    flags = {dataset["name"]: dataset["outliers"] for dataset in finished}
    lines = site_lines(list(summaries.values())) + zero_lines(counts, "on the dataset's page") + outlier_lines(flags)
    for line in lines:
        click.echo(_printable(line))
    click.echo(f"Results: {job['output']}" + (f", kept until {job['expires']}" if job["expires"] else ""))
