"""Messages are written for the command line. On a page they name the form's fields in place of flags."""

from __future__ import annotations

import re

LABELS = {
    "decoy": "Decoy search",
    "decoy_pattern": "Decoy mark",
    "description": "Description",
    "each": "Every run is its own dataset",
    "entrapment": "Entrapment mark",
    "entrapment_ratio": "Entrapment sequences per real one",
    "fasta": "FASTA",
    "fdr": "q-values by",
    "fdr_groups": "Separate error rates by",
    "inputs": "Files on the server",
    "manifest": "Manifest",
    "min_peptides": "Unique peptides that a protein group needs",
    "model": "Saved model",
    "model_of": "Apply the model of an earlier job",
    "name": "Dataset name",
    "owner": "Owner",
    "predictor": "Predictor of retention times",
    "present": "Proteins known to be present",
    "preset": "Preset",
    "priority": "Priority",
    "project": "Project",
    "samples": "Sample table",
    "settings": "Other settings",
    "skip_missing": "Leave out earlier runs whose files are gone",
    "spectra": "Spectra",
}
_UNTICKED = {"no_proteins": "Infer proteins", "no_strict": "Fail if the error rates cannot be trusted"}
_FLAG = re.compile(r"(?<![\w/.-])--([a-z][a-z-]*[a-z])(?![\w/-])")
_FIELD = re.compile(r"(?:^|(?<=; ))([a-z_]+)(?=:| must be )")


def in_form_words(message: str) -> str:
    """A flag that has no field of its own is a key of the other settings."""

    def field_of_flag(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        if name in _UNTICKED:
            return f"“{_UNTICKED[name]}” unticked"
        return f"“{LABELS[name]}”" if name in LABELS else f"{name} in “{LABELS['settings']}”"

    def label(field: re.Match[str]) -> str:
        return f"“{LABELS[field[1]]}”" if field[1] in LABELS else field[1]

    return _FIELD.sub(label, _FLAG.sub(field_of_flag, message))
