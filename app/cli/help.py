"""The help of commands with many options: in sections, and with the research switches only on request."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import click

from percogrid.engine.parameters import Section

_SHOWS_ALL = "percogrid.help_all"


class SectionedOption(click.Option):
    """An option that knows its place in the help."""

    def __init__(self, *args: Any, section: Section, research: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section
        self.research = research


def _print_all_help(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        context.meta[_SHOWS_ALL] = True
        click.echo(context.get_help())
        context.exit()


class SectionedCommand(click.Command):
    """A command with --help-all. Within a section, options are listed in the order of their decorators."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        help_all = click.Option(
            ["--help-all"],
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=_print_all_help,
            help="Show the research switches too, and exit.",
        )
        self.params.append(help_all)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = defaultdict[Section, list[tuple[str, str]]](list)
        for option in self.get_params(ctx):
            row = option.get_help_record(ctx) if isinstance(option, click.Option) else None
            if row is None:
                continue
            if not isinstance(option, SectionedOption):
                rows[Section.OTHER].append(row)
            elif ctx.meta.get(_SHOWS_ALL) or not option.research:
                rows[option.section].append(row)
        for section in Section:
            if rows[section]:
                with formatter.section(section.value):
                    formatter.write_dl(rows[section])
