"""Which of a result's remarks a reader is shown, and how a page words them. Commands and pages all ask here."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

# Older releases kept their notes among the warnings.
_ONCE_WARNED = re.compile(r"Some classes of the accepted peptides are [^:]*: length [^;]*$|Counting decoys cannot show")
_OF_FIDO = re.compile(r"Fido's p|too widely for exact inference|owe it to peptides|protein FDR disagree")

_FLAG = r"(?<![^\s(])--([a-z][a-z-]*)"
_COMMAND = r"`(percogrid[^`]*)`"
_COLUMNS = {
    "q_value": "q-value",
    "group_q_value": "the q-value within the group",
    "run_q_value": "the q-value within the run",
    "pep_picked": "PEP",
    "best_unique_pep": "the PEP of the best own peptide",
    "rests_on_shared": "resting on shared peptides",
}
_COLUMN = rf"(?<![^\s(])({'|'.join(_COLUMNS)})\b(?![.\w]\w)"
_TECHNICAL = re.compile(rf"{_FLAG}|{_COMMAND}|\bcolumn (`\w+`|{_COLUMN})")
_ADVICE = re.compile(
    r"(if [^,]*, )?(then |else )?(add|give|set|use|see|try|pass|count|name|leave|drop|remove|run|with|their"
    r"|the column \S+ marks)\b|--\S+ .*\b(overrides|keeps|supplies)\b",
    re.IGNORECASE,
)
_SENTENCE_END, _CLAUSE_END = re.compile(r"(?<=\.) (?=[A-Z`-])"), re.compile(r"([;:] |, (?:or|and|so) )")


def is_by_fido(summary: Mapping[str, Any]) -> bool:
    """Whether the reported list of proteins goes by Fido's probabilities."""
    return "proteins" in summary and summary["proteins"]["q_value"] != "picked"


def shown_warnings(summary: Mapping[str, Any]) -> list[str]:
    """Without the doubts and the missing runs, which have their own place."""
    errors = tuple(run["error"] for run in summary.get("missing_runs", []))
    elsewhere = {*summary.get("doubts", []), *method_notes(summary)}
    return [text for text in summary.get("warnings", []) if text not in elsewhere and not text.endswith(errors)]


def method_notes(summary: Mapping[str, Any]) -> list[str]:
    """What bears on no reported number, or holds for nearly every dataset."""
    if "notes" in summary:
        return list(summary["notes"])
    return [
        text
        for text in summary.get("warnings", [])
        if _ONCE_WARNED.match(text) or (_OF_FIDO.search(text) and not is_by_fido(summary))
    ]


def in_plain_words(remark: str) -> str:
    """For a reader who has no command line. Advice to use a flag or a column goes, and a finding is reworded."""
    text = " ".join(filter(None, map(_without_advice, _SENTENCE_END.split(remark)))) or remark
    text = re.sub(rf"{_FLAG}( \d+(?:\.\d+)?\b)?", _setting, text)
    text = re.sub(_COLUMN, lambda column: _COLUMNS[column[1]], re.sub(_COMMAND, r"“\1”", text))
    return re.sub(r"\brun:(?:ln)?([A-Z]\w*)", _derived_feature, text)


def _without_advice(sentence: str) -> str:
    pieces = _CLAUSE_END.split(sentence)
    for at in range(0, len(pieces), 2):
        if _TECHNICAL.search(pieces[at]) and _ADVICE.match(pieces[at]):
            return "".join(pieces[: at - 1]) + "." if at else ""
    return sentence


def _setting(flag: re.Match[str]) -> str:
    article = "The" if flag.string[: flag.start()][-2:] in ("", ". ") else "the"
    return f"{article} setting “{flag[1].replace('-', ' ')}{flag[2] or ''}”"


def _derived_feature(name: re.Match[str]) -> str:
    """“ends in K” for `run:EndsInK`."""
    words = re.findall(r"[A-Z][a-z]*|\d+", name[1])
    return f"“{' '.join(word if len(word) == 1 else word.lower() for word in words)}”"
