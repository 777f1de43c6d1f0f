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
    help="A viewer sees everything. A submitter also adds jobs and changes their own. An admin may do all.",
)
@server_options
@guarded
def add(name: str, role: str, **options: Any) -> None:
    """Make a token for NAME, and print it. It cannot be shown again."""
    click.echo(client_from(options).add_token(name, role))


@token.command("list")
@server_options
@guarded
def list_tokens(**options: Any) -> None:
    """Show each token's name, role and dates."""
    headings = {key: key.capitalize() for key in ("name", "role", "created", "revoked")}
    for one in (headings, *client_from(options).tokens()):
        click.echo(f"{one['name']:<20}  {one['role']:<9}  {one['created']:<25}  {one['revoked'] or ''}".rstrip())


@token.command()
@click.argument("name")
@server_options
@guarded
def revoke(name: str, **options: Any) -> None:
    """End the token of NAME and its browser sessions. Its jobs stay."""
    client_from(options).revoke_token(name)
    click.echo(f"The token of {name} is revoked")
