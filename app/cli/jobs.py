"""`percogrid submit`, `status`, `cancel` and `retry`: jobs on a server."""

from __future__ import annotations

import json
from typing import Any

import click

from percogrid.cli import options as shared
from percogrid.cli.closing import LEVELS, print_table
from percogrid.cli.config import config_option
from percogrid.cli.errors import FAILED, INTERRUPTED, guarded
from percogrid.client import Client, Record

_server_options = shared.together(
    click.option(
        "--server",
        envvar="PERCOGRID_SERVER",
        default="http://127.0.0.1:8765",
        metavar="URL",
        show_default=True,
        show_envvar=True,
    ),
    click.option("--token", envvar="PERCOGRID_TOKEN", show_envvar=True),
    click.option(
        "--ca",
        envvar="PERCOGRID_CA",
        show_envvar=True,
        type=click.Path(),
        metavar="FILE",
        help="The server's ca.pem, for HTTPS.",
    ),
)
_wait = click.option("--wait", is_flag=True, help="Until the job ends. The exit status is 1 unless it is done.")
_job = click.argument("job", type=click.IntRange(1))


def _client(options: dict[str, Any]) -> Client:
    return Client(options.pop("server"), options.pop("token"), ca=options.pop("ca"))


@click.command(short_help="Queue a job on a server.")
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@_server_options
@_wait
@click.option("--owner", help="[default: your user name]")
@click.option("--description", default="")
@click.option("--priority", type=int, default=0, help="From -100 to 100; higher goes first.")
@click.option("--tsv", is_flag=True, help="Also write each table as tab-separated text.")
@config_option
@shared.job_options
@guarded
def submit(wait: bool, **options: Any) -> int:
    """Queue what `percogrid run` would do. The inputs must lie under the server's data root."""
    client, settings = _client(options), shared.job_settings(options)
    job = client.submit(settings=settings, **options)
    click.echo(f"Submitted job {job['id']}")
    return _wait_for(client, job["id"]) if wait else 0


@click.command(short_help="Show a server's jobs, or one of them.")
@click.argument("job", type=click.IntRange(1), required=False)
@_server_options
@_wait
@click.option("--json", "as_json", is_flag=True, help="Print what the API gives.")
@guarded
def status(job: int | None, wait: bool, as_json: bool, **options: Any) -> int:
    """Show the latest 50 jobs, or all about one JOB."""
    client = _client(options)
    if job and wait and not as_json:
        return _wait_for(client, job)
    found = (client.wait if wait else client.status)(job) if job else client.jobs(limit=50)
    if as_json:
        click.echo(json.dumps(found, indent=1))
    elif isinstance(found, dict):
        _show(found)
    else:
        headings = {key: key.capitalize() for key in ("state", "submitted", "owner", "description")} | {"id": "Job"}
        for one in (headings, *found):
            click.echo(_printable("{id:>6}  {state:<9}  {submitted:<25}  {owner:<12}  {description}".format_map(one)))
    return FAILED if wait and isinstance(found, dict) and found["state"] != "done" else 0


@click.command(short_help="Cancel a job on a server.")
@_job
@_server_options
@guarded
def cancel(job: int, **options: Any) -> None:
    """Cancel a waiting or running JOB. Its finished work is kept for a retry."""
    click.echo(f"Job {job} is {_client(options).cancel(job)['state']}")


@click.command(short_help="Queue a failed or cancelled job again.")
@_job
@_server_options
@_wait
@guarded
def retry(job: int, wait: bool, **options: Any) -> int:
    """Queue a failed or cancelled JOB again. Only what is missing or changed is done."""
    client = _client(options)
    click.echo(f"Job {job} is {client.retry(job)['state']}")
    return _wait_for(client, job) if wait else 0


def _printable(text: str) -> str:
    """Other users' words must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text).rstrip()


def _steps(job: Record) -> str:
    return "; ".join(f"{step['dataset'] or 'all'}: {step['step']}" for step in job["progress"][:3])


def _wait_for(client: Client, number: int) -> int:
    said = {""}

    def say(job: Record) -> None:
        if (text := _steps(job)) not in said:
            said.add(text)
            click.echo(text, err=True)

    try:
        job = client.wait(number, on_status=say)
    except KeyboardInterrupt:
        click.echo(
            f"Job {number} goes on. Use `percogrid status {number} --wait` or `percogrid cancel {number}`.", err=True
        )
        return INTERRUPTED
    _show(job)
    return 0 if job["state"] == "done" else FAILED


def _show(job: Record) -> None:
    click.echo(_printable(f"Job {job['id']}: {job['state']}. {_steps(job)}"))
    if finished := [dataset for dataset in job["datasets"] if dataset["counts"]]:
        rows = [[dataset["name"], *(f"{count:,}" for count in dataset["counts"].values())] for dataset in finished]
        print_table([["Targets at q <= 0.01", *(LEVELS[level] for level in finished[0]["counts"])], *rows])
        click.echo(f"Results: {job['output']}")
    errors = [f"run {run['run']!r} failed: {run['error']}" for run in job["runs"] if run["error"]]
    for error in errors or filter(None, [job["error"]]):
        click.echo(_printable(f"Error: {error}"), err=True)
