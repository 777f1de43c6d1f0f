"""The form's fields and their labels. Messages are written for the command line, and a page puts labels for flags."""

from __future__ import annotations

import re

from percogrid.engine.settings import setting_parameters
from percogrid.scheduler.service.requests import REQUEST_ARGUMENTS

# The settings and arguments that have a field in the form, by name.
FORM_SETTINGS = {name: parameter for name, parameter in setting_parameters().items() if parameter.label}
FORM_ARGUMENTS = {name: parameter for name, parameter in REQUEST_ARGUMENTS.items() if parameter.label}
FORM_FIELDS = FORM_SETTINGS | FORM_ARGUMENTS

LABELS = {name: parameter.label for name, parameter in FORM_FIELDS.items()}
LABELS |= {"inputs": "Files on the server", "settings": "Other settings"}

# The choices of the field "Intensities" that stand for the words of --quantify.
SOURCE_CHOICES = {"inputs": "from the search results", "spectra": "from the spectra's reporter ions"}

_FLAG = re.compile(r"(?<![\w/.-])--([a-z][a-z-]*[a-z])(?![\w/-])")
_FIELD = re.compile(r"(?:^|(?<=; ))([a-z_]+)(?=:| must be )")


def in_form_words(message: str) -> str:
    """The message with labels for flags. A flag that has no field is a key of the other settings."""

    def field_of_flag(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        switch = name.removeprefix("no_")
        if switch != name and switch in LABELS:
            return f"“{LABELS[switch]}” unticked"
        return f"“{LABELS[name]}”" if name in LABELS else f"{name} in “{LABELS['settings']}”"

    def label(field: re.Match[str]) -> str:
        return f"“{LABELS[field[1]]}”" if field[1] in LABELS else field[1]

    for word, choice in SOURCE_CHOICES.items():
        message = message.replace(f"--quantify {word}:", f"--quantify {choice}:")
    return _FIELD.sub(label, _FLAG.sub(field_of_flag, message))
