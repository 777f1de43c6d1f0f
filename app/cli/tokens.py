"""`percogrid token`: who may use a server."""

from __future__ import annotations

from typing import Any

import click

from percogrid.cli.errors import guarded
from percogrid.cli.jobs import client_from, server_options


@click.group(short_help="Add, list and revoke a server's named tokens.")
def token() -> None:
    """Manage the named tokens of a running server. This needs an admin's token, such as the server's own."""


@token.command()
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(["admin", "submitter", "viewer"]),
    default="submitter",
    show_default=True,
    help="A viewer reads. A submitter also adds jobs and changes their own. An admin may do all.",
)
@click.option(
    "--project",
    "projects",
    multiple=True,
    metavar="NAME",
    help="See only this project's jobs and folders. May be repeated.",
)
@click.option("--all-projects", is_flag=True, help="See everything. Once there are projects, give this or --project.")
@click.option("--expires", metavar="WHEN", help="An age such as 90d, or a date such as 2030-06-30.  [default: never]")
@server_options
@guarded
def add(
    name: str, role: str, projects: tuple[str, ...], all_projects: bool, expires: str | None, **options: Any
) -> None:
    """Make a token for NAME, and print it. It cannot be shown again."""
    click.echo(
        client_from(options).add_token(name, role, projects=projects, all_projects=all_projects, expires=expires)
    )


@token.command("list")
@server_options
@guarded
def list_tokens(**options: Any) -> None:
    """Show each token's name, role, dates and projects."""
    row = "{:<20}  {:<9}  {:<25}  {:<25}  {:<25}  {}".format
    keys = ("name", "role", "created", "revoked", "expires")
    tokens = client_from(options).tokens()
    click.echo(row(*map(str.capitalize, keys), "Projects"))
    for record in tokens:
        cells = [record[key] or "" for key in keys]
        click.echo(row(*cells, ", ".join(record["projects"])).rstrip())


@token.command()
@click.argument("name")
@server_options
@guarded
def revoke(name: str, **options: Any) -> None:
    """End the token of NAME and its browser sessions. Its jobs stay."""
    client_from(options).revoke_token(name)
    click.echo(f"The token of {name} is revoked")
