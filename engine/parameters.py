"""How a setting or an argument of a job is declared, and how its values are checked.

Each is declared once, as a field whose annotation holds a `Parameter`. Its check, its flag, its key in a --config file
and in the API, and its field in the web form all follow from that.

pydantic does the checking. It is imported when the first value is checked, so that neither `--help` nor a job with the
default settings waits for it.
"""

import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, MISSING, dataclass, field, fields, is_dataclass, replace
from enum import Enum
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from percogrid.engine.errors import UsageError

if TYPE_CHECKING:
    from pydantic import BaseModel, GetCoreSchemaHandler


class Section(Enum):
    """The headings under which `--help` lists flags, in order."""

    MAIN = "Main options"
    SERVER = "Server"
    READING = "Reading the searches"
    SPECTRA = "Spectra"
    RESCORING = "Rescoring"
    ERROR_RATES = "Error rates"
    PROTEINS = "Proteins"
    QUANTIFICATION = "Quantification"
    FIDO = "Fido"
    EXECUTION = "Where it runs"
    OTHER = "Other options"


@dataclass(frozen=True, eq=False)
class Parameter:
    """A setting or an argument of a job: what it means, what it may be, and where users meet it."""

    help: str = ""
    section: Section | None = None  # without one it has no flag
    _: KW_ONLY
    research: bool = False  # only --help-all lists its flag
    flag: str | None = None  # if that is not its name with dashes
    metavar: str | None = None
    label: str | None = None  # with one it has a field in the web form
    meanings: Mapping[str, str] = field(default_factory=dict)  # of its choices
    default_text: str | None = None  # what happens if it is None
    least: float = 0
    above: float | None = None  # a lower bound that is itself refused, in place of `least`
    most: float = 2**63
    max_length: int | None = None
    pattern: str | None = None
    words: tuple[str, ...] = ()  # that an argument which names a file takes in place of one

    # `parameters_of` takes these from the field. A TypedDict has no defaults, so its fields give `default` here.
    name: str = ""
    annotation: Any = None
    default: Any = None

    @property
    def _alternatives(self) -> tuple[Any, ...]:
        is_union = get_origin(self.annotation) in (Union, UnionType)
        return get_args(self.annotation) if is_union else (self.annotation,)

    @property
    def kind(self) -> Any:
        """The type of one value: bool, int, float, str, Path, a Literal or a class of settings."""
        if os.PathLike[str] in self._alternatives:
            return Path
        first = self._alternatives[0]
        return get_args(first)[0] if get_origin(first) is tuple else first

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.kind) if get_origin(self.kind) is Literal else ()

    @property
    def takes_several(self) -> bool:
        return any(get_origin(alternative) in (tuple, Iterable) for alternative in self._alternatives)

    @property
    def is_number(self) -> bool:
        return self.kind in (int, float)

    @property
    def is_switch(self) -> bool:
        """Whether it is on or off. A part of the settings, such as `proteins`, is off if it is None."""
        return self.kind is bool or is_dataclass(self.kind)

    @property
    def limits(self) -> dict[str, Any]:
        """The limits of a value, as keywords of pydantic's `Field`."""
        if self.is_number:
            lower = {"ge": self.least} if self.above is None else {"gt": self.above}
            return {**lower, "le": self.most}
        return {"max_length": self.max_length, "pattern": self.pattern}

    @property
    def allowed(self) -> str | None:
        """What a value may be, in words. None if it has parts, of which each is checked by itself."""
        if self.choices:
            return f"one of {', '.join(self.choices)}"
        if self.is_number:
            noun = "a whole number" if self.kind is int else "a number"
            lower = f"from {self.least:g}" if self.above is None else f"above {self.above:g}"
            return f"{noun} {lower} up to {self.most:g}"
        return {bool: "true or false", str: "a text that is not empty"}.get(self.kind)

    def needs_check(self, value: object) -> bool:
        """Whether a value may be wrong. The default is not, nor a choice, nor a part that has checked itself."""
        if is_dataclass(self.kind):
            return not isinstance(value, self._alternatives)
        if (type(value) is str and value in self.choices) or (type(value) is bool and self.kind is bool):
            return False
        return type(value) is not type(self.default) or bool(value != self.default)

    def __get_pydantic_core_schema__(self, annotation: Any, handler: "GetCoreSchemaHandler") -> Any:
        """pydantic's hook: the check of a setting that is annotated with this parameter."""
        parameter = replace(self, annotation=annotation)
        return handler.generate_schema(parameter._checked_type() if parameter.allowed else annotation)

    def _checked_type(self) -> Any:
        from pydantic import Field, ValidationError, WrapValidator

        def validated(value: Any, validate: Callable[[Any], Any]) -> Any:
            if value is None and NoneType in self._alternatives:
                return None
            try:
                return self._as_stored(value, validate) if self.takes_several else validate(value)
            except ValidationError:
                raise ValueError(f"must be {self.allowed}, not {reprlib.repr(value)}") from None

        if self.choices:
            return Annotated[self.kind, WrapValidator(validated)]
        constraints = Field(strict=True, min_length=1 if self.kind is str else None, **self.limits)
        return Annotated[self.kind, constraints, WrapValidator(validated)]

    def _as_stored(self, given: Any, validate: Callable[[Any], Any]) -> Any:
        """One value or several as a sorted tuple, so that equal settings share cached work.

        Where the type allows it, as `float | tuple[float, ...]` does, a lone value is stored bare.
        """
        if not isinstance(given, list | tuple):
            given = [given]
        values = tuple(sorted({validate(value) for value in given}))
        if len(values) > 1 or self.kind not in self._alternatives:
            return values
        return values[0] if values else validate(given)  # which refuses an empty list


@cache
def parameters_of(declaration: type) -> dict[str, Parameter]:
    """The parameters that a dataclass or a TypedDict declares, by name and in order."""
    defaults = {}
    for item in fields(declaration) if is_dataclass(declaration) else ():
        defaults[item.name] = True if item.default is MISSING else item.default  # a part of the settings is on
    parameters = {}
    for name, hint in get_type_hints(declaration, include_extras=True).items():
        annotation, parameter = get_args(hint) if get_origin(hint) is Annotated else (hint, Parameter())
        default = defaults.get(name, parameter.default)
        parameters[name] = replace(parameter, name=name, annotation=annotation, default=default)
    return parameters


@cache
def _pydantic_model(declaration: type) -> "type[BaseModel]":
    from pydantic import ConfigDict, create_model

    config = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())
    parameters = parameters_of(declaration)
    types: dict[str, Any] = {name: (Annotated[item.annotation, item], None) for name, item in parameters.items()}
    return create_model(declaration.__name__, __config__=config, **types)


def validated_fields(declaration: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Some fields of a dataclass, as they are stored. Raises UsageError with every wrong value at once."""
    from pydantic import ValidationError

    try:
        checked = _pydantic_model(declaration).model_validate(values)
    except ValidationError as error:
        raise UsageError("; ".join(map(_problem, error.errors()))) from None
    return {name: getattr(checked, name) for name in values}


def _problem(fault: Mapping[str, Any]) -> str:
    """One of pydantic's errors, beginning with the name of its setting."""
    names = [place for place in fault["loc"] if isinstance(place, str)]
    name = names[-1] if names else "settings"
    if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"there is no setting {name!r}"
    if fault["type"] == "value_error":
        return f"{name} {fault['ctx']['error']}"
    return f"{name}: {fault['msg']}"


def check_settings(settings: Any) -> None:
    """Check a frozen dataclass by its annotations, and store 1 and 1.0 alike so that they share cached work."""
    declaration: type = type(settings)
    parameters = parameters_of(declaration)
    chosen = {name: value for name, value in vars(settings).items() if parameters[name].needs_check(value)}
    if not chosen:
        return
    for name, value in validated_fields(declaration, chosen).items():
        object.__setattr__(settings, name, value)
