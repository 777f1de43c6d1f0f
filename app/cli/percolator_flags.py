"""Percolator's flags: those that percogrid follows, those that change nothing here, and those it refuses."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from percogrid.cli.options import Decorator, together
from percogrid.engine.errors import UsageError

_FILE = click.Path(path_type=Path, allow_dash=True)

# Each is the flags, the type of the value or None for a switch, and what it does.
FOLLOWED: list[tuple[str, Any, str]] = [
    ("-j --tab-in", _FILE, "The input, as an alternative to naming it last."),
    ("-k --xml-in", _FILE, "The same; the format is detected."),
    ("--stdinput-tab", None, "Read standard input."),
    ("-e --stdinput-xml", None, "The same; the format is detected."),
    ("-m --results-psms", _FILE, "Write the target PSMs here."),
    ("-M --decoy-results-psms", _FILE, "Write the decoy PSMs here."),
    ("-r --results-peptides", _FILE, "Write the target peptides here, not to standard output."),
    ("-B --decoy-results-peptides", _FILE, "Write the decoy peptides here."),
    ("-l --results-proteins", _FILE, "Write the target proteins here, not to standard output."),
    ("-L --decoy-results-proteins", _FILE, "Write the decoy proteins here."),
    ("-X --xmloutput", _FILE, "Write all results as XML."),
    ("-Z --decoy-xml-output", None, "Put the decoys in the XML too."),
    ("-J --tab-out", _FILE, "Write the input as PIN, with its features as they are."),
    ("-U --only-psms", None, "Report PSMs only."),
    ("-K --protein-name-separator", str, "Between proteins: a tab, or ;"),
    ("-w --weights", _FILE, "Write the weights."),
    ("-W --init-weights", _FILE, "Start from the first raw weights in this file."),
    ("--static", None, "Apply those weights without training."),
    ("-V --default-direction", str, "Start from this feature; -NAME if low is good."),
    ("-p --Cpos", float, "The cost for positives."),
    ("-n --Cneg", float, "The cost for decoys."),
    ("-x --quick-validation", None, "Search only the cost for decoys."),
    ("-F --trainFDR", float, "Targets at this q-value are the positives."),
    ("-t --testFDR", float, "The q-value at which counts are printed."),
    ("-i --maxiter", int, "The most rounds of training."),
    ("-N --subset-max-train", int, "Train on about this many PSMs."),
    ("-S --seed", int, "Decides folds, samples and ties."),
    ("-Y --post-processing-tdc", None, "Target-decoy competition."),
    ("-y --post-processing-mix-max", None, "Mix-max, if the searches were separate. The default."),
    ("-I --search-input", click.Choice(["auto", "concatenated", "separate"]), "The kind of search."),
    ("--pava-pep", None, "PEPs by isotonic regression."),
    ("-f --picked-protein", str, "Picked proteins; give the FASTA, or auto."),
    ("-g --protein-report-duplicates", None, "List all proteins of a picked group."),
    ("-P --protein-decoy-pattern", str, "The mark of decoy accessions."),
    ("-A --fido-protein", None, "Proteins by Fido."),
    ("-a --fido-alpha", float, "Fix alpha."),
    ("-b --fido-beta", float, "Fix beta."),
    ("-G --fido-gamma", float, "Fix gamma."),
    ("-d --fido-gridsearch-depth", click.IntRange(0, 2), "0 searches 3 points; 1 and 2 search 150."),
    ("-T --fido-fast-gridsearch", float, "Search on the peptides that are this probable."),
    ("-E --fido-protein-truncation-threshold", float, "A protein needs a peptide this probable."),
    ("-H --fido-gridsearch-mse-threshold", float, "The objective compares q-values up to this."),
    ("-v --verbose", int, "0 prints no progress."),
]

IGNORED: list[tuple[str, Any, str]] = [
    ("--no-analytics", None, "percogrid never reports its use"),
    ("--num-threads", int, "tasks use the cores that the process may"),
    ("-o --no-terminate", None, "a failed training falls back to the best feature anyway"),
    ("-s --no-schema-validation", None, "no schema is used"),
    ("-R --test-each-iteration", None, "it only adds to Percolator's log"),
    ("-z --protein-enzyme", str, "proteins are grouped by the peptides seen, with no digest"),
    ("-q --fido-empirical-protein-q", None, "the XML always has both protein q-values"),
    ("-C --fido-no-split-large-components", None, "no component is split"),
]

# With the one value, if any, at which the flag asks for what is done anyway.
REFUSED: list[tuple[str, Any, object]] = [
    ("-Q --pepxml-output", str, None),
    ("-u --unitnorm", None, None),
    ("-O --override", None, None),
    ("-c --protein-report-fragments", None, None),
    ("--nested-xval-bins", int, 1),
    ("--train-fdr-initial", float, 0.01),
    ("--train-best-positive", None, None),
    ("--spectral-counting-fdr", float, None),
    ("--parameter-file", str, None),
    ("--reset-algorithm", None, None),
    ("--composition-match", None, None),
    ("-RT --output-retention-time", None, None),
    ("--ip-pep", None, None),
]


def _option(flags: str, kind: Any, text: str | None) -> Decorator:
    extra: dict[str, Any] = {"type": kind} if kind else {"is_flag": True}
    return click.option(*flags.split(), _name(flags), help=text, hidden=text is None, **extra)


def _name(flags: str) -> str:
    return flags.split()[-1][2:].replace("-", "_").lower()


percolator_flags = together(
    *(_option(*flag) for flag in FOLLOWED), *(_option(flags, kind, None) for flags, kind, _ in IGNORED + REFUSED)
)


def notes_on(options: dict[str, Any]) -> list[str]:
    """A note for each flag that is ignored. Raises UsageError for those that are refused."""

    def is_given(flags: str, harmless: object = None) -> bool:
        return options[_name(flags)] is not False and options[_name(flags)] not in (None, harmless)

    if refused := [" or ".join(flags.split()) for flags, _, harmless in REFUSED if is_given(flags, harmless)]:
        raise UsageError(f"percogrid does not support {', '.join(refused)}")
    return [f"{flags.split()[-1]} changes nothing: {why}." for flags, _, why in IGNORED if is_given(flags)]
