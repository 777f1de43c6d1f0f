"""Settings from a TOML file. Its keys are the long options, and the command line wins over it."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from percogrid.engine.errors import InputError
from percogrid.engine.parameters import parameters_of
from percogrid.scheduler.planning.arguments import JobArguments


def _load(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path is None:
        return
    from percogrid.engine.formats.text.toml import read_toml

    try:
        content = read_toml(path)
    except InputError as error:
        raise click.UsageError(str(error)) from error
    options = {
        flag.removeprefix("--"): option
        for option in context.command.params
        for flag in [*option.opts, *option.secondary_opts]
        if flag.startswith("--") and option.expose_value
    }
    defaults = {}
    problems = []
    for key, value in _flattened(content):
        flag = key.lower().replace("_", "-")
        option = options.get(flag)
        if option is None:
            near = difflib.get_close_matches(flag, options, 1)
            problems.append(f"there is no setting {key!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
            continue
        try:
            checked = _checked(option, value, path.parent, context)
        except click.BadParameter as error:
            problems.append(f"{key}: {error.message}")
            continue
        if option.name in defaults:
            problems.append(f"{key} is set twice")
        defaults[str(option.name)] = not checked if f"--{flag}" in option.secondary_opts else checked
    if problems:
        raise click.UsageError("\n".join(f"{path}: {problem}" for problem in problems))
    context.default_map = defaults


def _flattened(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Every key with its value. Section headings are only for the reader."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value)
        else:
            yield key, value


def _checked(option: click.Parameter, value: Any, folder: Path, context: click.Context) -> Any:
    if isinstance(value, list) and not option.multiple:
        value = ",".join(map(str, value))  # which only the values of a grid accept
    texts = [str(item) for item in (value if isinstance(value, list) else [value])]
    if isinstance(option.type, click.Path):
        argument = parameters_of(JobArguments).get(str(option.name))
        texts = [_path_from(folder, text, argument.words if argument else ()) for text in texts]
    return option.type_cast_value(context, texts if option.multiple else texts[0])


def _path_from(folder: Path, text: str, words: tuple[str, ...]) -> str:
    """A path that begins at the file's folder. An empty text stays, as does a word that the option takes."""
    if not text or text in words:
        return text
    path = str(folder / Path(text).expanduser())
    return f"./{path}" if path in words else path


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    is_eager=True,
    expose_value=False,
    callback=_load,
    metavar="FILE",
    help="A TOML file of settings, named as these options are.",
)
