"""Options that several commands share, and the settings made from them.

The flags of settings and of a job's arguments are made from their declarations, in `engine/settings.py` and
`scheduler/planning/arguments.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from percogrid.cli.config import config_option
from percogrid.cli.help import SectionedOption
from percogrid.engine.parameters import Parameter, Section, parameters_of
from percogrid.engine.settings import ProteinSettings, ReadSettings, Settings, setting_parameters
from percogrid.scheduler.planning.arguments import JobArguments

T = TypeVar("T")
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_METAVARS = {int: "N", Path: "FILE"}


def together(*decorators: Decorator) -> Decorator:
    """Several click options as one decorator."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def option_in(section: Section, *names: str, **attributes: Any) -> Decorator:
    """A click option that the help lists in this section."""
    return click.option(*names, cls=SectionedOption, section=section, **attributes)


def declared_options(*declarations: type) -> Decorator:
    """The flags of all that these classes declare."""
    return _options_for(parameter for kind in declarations for parameter in parameters_of(kind).values())


def named_options(*names: str) -> Decorator:
    """The flags of these settings and arguments of a job."""
    known = setting_parameters() | parameters_of(JobArguments)
    return _options_for(known[name] for name in names)


def _options_for(parameters: Iterable[Parameter]) -> Decorator:
    return together(*(_option_for(parameter, parameter.section) for parameter in parameters if parameter.section))


def _option_for(parameter: Parameter, section: Section) -> Decorator:
    flag = parameter.flag or f"--{parameter.name.replace('_', '-')}"
    sentences = [parameter.help, *(f"{choice}: {meaning}" for choice, meaning in parameter.meanings.items())]
    attributes: dict[str, Any]
    if parameter.is_switch and parameter.default:
        flag += f"/--no-{flag.removeprefix('--')}"
        attributes = {"default": True, "show_default": True}
    elif parameter.is_switch:
        attributes = {"is_flag": True}
    elif parameter.takes_several and not parameter.is_number:
        sentences.append("May be repeated.")
        attributes = {"type": _click_type(parameter), "multiple": True}
    else:
        attributes = {"type": _click_type(parameter), "default": parameter.default, "show_default": True}
    if parameter.default_text:
        sentences.append(f" [default: {parameter.default_text}]")
    return option_in(
        section,
        flag,
        parameter.name,
        research=parameter.research,
        metavar=parameter.metavar or _METAVARS.get(parameter.kind),
        help=" ".join(filter(None, sentences)),
        **attributes,
    )


def _click_type(parameter: Parameter) -> Any:
    if parameter.choices:
        return click.Choice(parameter.choices, case_sensitive=False)
    if parameter.kind is Path:
        return click.Path()
    if parameter.is_number and parameter.takes_several:
        return numbers
    return parameter.kind


def numbers(text: str) -> tuple[float, ...]:
    """The values of an option such as `0.01,0.1`."""
    return tuple(float(value) for value in str(text).strip("()[]").split(",") if value.strip())


def take(kind: type[T], options: dict[str, Any], **fixed: Any) -> T:
    """Make a dataclass from the options named after its fields, and remove them."""
    names = [item.name for item in fields(kind) if item.name in options and item.name not in fixed]  # type: ignore[arg-type]
    values = {name: options.pop(name) for name in names}
    return kind(**{name: value for name, value in values.items() if value is not None}, **fixed)


def take_settings(options: dict[str, Any]) -> Settings:
    """Make the settings from a command's options, and remove those options."""
    reading = take(ReadSettings, options)
    proteins = take(ProteinSettings, options)
    infers_proteins = options.pop("proteins", True)
    return take(Settings, options, reading=reading, proteins=proteins if infers_proteins else None)


# What describes a job, whether it runs here or on a server.
job_options = declared_options(JobArguments, Settings, ReadSettings, ProteinSettings)

reading_options = together(named_options("decoy", "spectra", "decoy_pattern"), declared_options(ReadSettings))

output_options = together(
    option_in(
        Section.MAIN, "-o", "--output", required=True, type=click.Path(), metavar="DIR", help="The output folder."
    ),
    config_option,
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
    click.option("--json", "prints_outcome", is_flag=True, help="Print the outcome as JSON, for programs."),
)

strict_option = named_options("strict")

stand_in_strict_option = click.option(
    "--strict/--no-strict",
    default=True,
    envvar="PERCOGRID_STRICT",
    show_envvar=True,
    help="Write nothing if the error rates cannot be trusted, or write the files and a warning beside them.",
)

_execution_option = partial(option_in, Section.EXECUTION)
execution_options = together(
    option_in(Section.MAIN, "--workers", type=int, metavar="N", help="Start a local Dask cluster of N processes."),
    _execution_option(
        "--memory-limit", metavar="SIZE", help="For each process, such as 2GiB. Block sizes follow from it."
    ),
    _execution_option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster, by address or scheduler file."),
    _execution_option("--tls", type=click.Path(), metavar="DIR", help="The certificates, for a tls:// scheduler."),
    _execution_option("--cluster", type=click.Path(), metavar="FILE", help="Start workers by SLURM, LSF, PBS or SGE."),
    _execution_option(
        "--dashboard", metavar="HOST:PORT", help="For a local cluster's dashboard.  [default: 127.0.0.1:8787]"
    ),
)
