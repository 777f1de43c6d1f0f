"""`percogrid serve`, `node`, `backup` and `certificates`: the farm's own processes."""

from __future__ import annotations

import signal
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from percogrid.cli.config import config_option
from percogrid.cli.errors import ENDINGS, guarded
from percogrid.cli.jobs import submit
from percogrid.cli.options import take, take_settings
from percogrid.cli.progress import logging_to_terminal
from percogrid.engine.errors import UsageError
from percogrid.engine.settings import setting_parameters
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES

_PATH = click.Path(path_type=Path)
_PORT = click.IntRange(0, 65535)
_memory_limit = click.option("--memory-limit", metavar="SIZE", help="For each worker, such as 2GiB.")


@click.command(short_help="Run the server: queue, Dask scheduler and dashboard.")
@click.option("--workspace", type=_PATH, required=True, metavar="DIR", help="Holds the job database and the results.")
@click.option(
    "--data-root", "data_roots", type=_PATH, multiple=True, metavar="DIR", help="Inputs must lie under one of these."
)
@click.option("--host", metavar="ADDRESS", help="Where to listen.  [default: 127.0.0.1]")
@click.option("--port", type=_PORT, metavar="N", help="Of the web server.  [default: 8765]")
@click.option("--workers", type=click.IntRange(0), metavar="N", help="Local workers.  [default: 0]")
@_memory_limit
@click.option(
    "--cluster", type=_PATH, metavar="FILE", help="Have a batch system start workers, as this TOML file says."
)
@click.option(
    "--dask-host",
    metavar="ADDRESS",
    help="Where the Dask scheduler listens.  [default: as --host; with --cluster, everywhere]",
)
@click.option("--dask-port", type=_PORT, metavar="N", help="[default: 8786, if that is free]")
@click.option(
    "--dashboard",
    metavar="HOST:PORT",
    help="Where Dask's dashboard listens, behind /dask of the web server.  [default: a free port on loopback]",
)
@click.option("--tls", type=_PATH, metavar="DIR", help="Certificates. By default some are made in the workspace.")
@click.option(
    "--https/--no-https",
    default=None,
    help="Serve HTTPS, with the server's certificate from --tls.  [default: unless --host is loopback]",
)
@click.option("--certificate", type=_PATH, metavar="FILE", help="Serve HTTPS with this certificate.")
@click.option("--key", type=_PATH, metavar="FILE", help="Its key.")
@click.option("--upload-limit", metavar="SIZE", help="For the files of one job.  [default: 2GiB]")
@click.option("--keep-work-for", metavar="AGE", help="Clear a job's cached work this long after it ends, such as 30d.")
@click.option("--keep-work-size", metavar="SIZE", help="Clear the oldest cached work beyond this, such as 500GB.")
@click.option("--keep-results-for", metavar="AGE", help="Delete a job, with its results, this long after it ends.")
@click.option("--keep-log-for", metavar="AGE", help="Delete the log's lines at this age.")
@click.option(
    "--watch",
    type=_PATH,
    multiple=True,
    metavar="FOLDER",
    help="Submit each search that arrives there. Each subfolder is a study that grows. "
    "Settings come from a percogrid.toml in either.",
)
@click.option("--settle", metavar="AGE", help="A watched file must not have changed for this long.  [default: 15s]")
@click.option("--notify", metavar="URL", help="Post the end of each job, with its verdict, to this address.")
@click.option(
    "--public-url",
    metavar="URL",
    help="The server's address in notices.  [default: where staff last logged in or submitted a job]",
)
@click.option("--root-path", metavar="PREFIX", help="Serve under this path, such as /percogrid, behind a proxy.")
@click.option(
    "--alert-after", metavar="AGE", help="/health fails once jobs have had no worker for this long.  [default: 5min]"
)
@click.option("--token", envvar="PERCOGRID_TOKEN", show_envvar=True, help="The admin's. By default one is made.")
@config_option
@guarded
def serve(**options: Any) -> None:
    """Run the server until Ctrl-C or SIGTERM. Started again, it resumes the unfinished jobs."""
    from percogrid.scheduler.service.server import Server

    with logging_to_terminal():
        take(Server, options, read_settings=watched_settings).run()


def watched_settings(path: Path) -> dict[str, Any]:
    """The part of a request that a watched folder's file gives. It is read as `submit --config` reads one."""
    files = set(JOB_WIDE_FILES) - {"samples", "model", "present"}
    allowed = {*setting_parameters(), *files, "config", "tsv", "reference", "normalise"}
    command = click.Command("watch", params=[option for option in submit.params if option.name in allowed])
    try:
        options = command.make_context("watch", ["--config", str(path)]).params
    except click.UsageError as error:
        raise UsageError(error.message) from error
    settings = take_settings(options)
    return {"settings": asdict(settings), **options}


@click.command(short_help="Lend this machine's cores to a server.")
@click.argument("address", required=False)
@click.option("--workspace", type=_PATH, metavar="DIR", help="The server's workspace, in place of ADDRESS and --tls.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="[default: one for each core]")
@_memory_limit
@click.option("--tls", type=_PATH, metavar="DIR", help="Holds ca.pem, node.pem and node.key.")
@click.option("--host", metavar="ADDRESS", help="This node's address, if it has several.")
@click.option("--name", help="On the dashboard.  [default: the host name]")
@config_option
@guarded
def node(workers: int | None, memory_limit: str | None, **options: Any) -> None:
    """Join the Dask scheduler of a server, at an ADDRESS such as tls://server:8786.

    The node waits for the server, and joins again after it restarts. On SIGTERM it finishes its
    running tasks and leaves; a second signal ends it at once.
    """
    from percogrid.nodes.process.node import Node
    from percogrid.nodes.store.budget import parse_memory
    from percogrid.scheduler.runners.execution import usable_cores

    if not (options["address"] or options["workspace"]):
        raise UsageError("give the server's --workspace, or the ADDRESS of its Dask scheduler")
    stop = threading.Event()

    def drain(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    for ending in (*ENDINGS, signal.SIGINT):
        signal.signal(ending, drain)
    with logging_to_terminal():
        memory = parse_memory(memory_limit) if memory_limit else None
        take(Node, options, workers=workers or usable_cores(), memory_limit=memory).run(stop)


@click.command(short_help="Copy a server's workspace, also while it runs.")
@click.argument("workspace", type=_PATH)
@click.option("-o", "--output", type=_PATH, required=True, metavar="DIR", help="The folder to make.")
@guarded
def backup(workspace: Path, output: Path) -> None:
    """Copy the jobs, results, uploads, tokens and certificates of WORKSPACE, but not its cached work.

    To restore it, stop the server and put the copy in the workspace's place.
    """
    from percogrid.scheduler.service.backup import back_up

    click.echo(f"Copied {back_up(workspace, output):,} job(s) to {output}")


@click.command(short_help="Make the TLS certificates of a farm.")
@click.option("-o", "--output", type=_PATH, required=True, metavar="DIR", help="The folder to make.")
@click.option("--host", "hosts", multiple=True, metavar="NAME", help="A name or address of the server, for HTTPS.")
@guarded
def certificates(output: Path, hosts: tuple[str, ...]) -> None:
    """Make an authority, and keys for the server and its nodes. Whoever has a key can run code on the farm."""
    from percogrid.nodes.process.tls import make_certificates

    click.echo(f"Wrote {', '.join(path.name for path in make_certificates(output, hosts))} to {output}")
