"""Percolator's flags: those that percogrid follows, and those that get a note."""

from __future__ import annotations

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from percogrid.cli.options import Decorator, together

Options = dict[str, Any]  # by long flag, as in `decoy_results_psms`

_FILE = click.Path(path_type=Path, allow_dash=True)

# Each is the flags, the type of the value or None for a switch, and what it does.
FOLLOWED: list[tuple[str, Any, str]] = [
    ("-j --tab-in", _FILE, "The input, as an alternative to naming it last."),
    ("-k --xml-in", _FILE, "The same; the format is detected."),
    ("--stdinput-tab", None, "Read standard input."),
    ("-e --stdinput-xml", None, "The same; the format is detected."),
    ("--parameter-file", str, "Read more flags from this file. They override those of the command line."),
    ("-m --results-psms", _FILE, "Write the target PSMs here."),
    ("-M --decoy-results-psms", _FILE, "Write the decoy PSMs here."),
    ("-r --results-peptides", _FILE, "Write the target peptides here, not to standard output."),
    ("-B --decoy-results-peptides", _FILE, "Write the decoy peptides here."),
    ("-l --results-proteins", _FILE, "Write the target proteins here, not to standard output."),
    ("-L --decoy-results-proteins", _FILE, "Write the decoy proteins here."),
    ("-X --xmloutput", _FILE, "Write all results as XML."),
    ("-Z --decoy-xml-output", None, "Put the decoys in the XML too."),
    ("-Q --pepxml-output", _FILE, "Write the PSMs that pass -F as pepXML."),
    ("-J --tab-out", _FILE, "Write the input as PIN, with its features as they are."),
    ("-U --only-psms", None, "Report no peptides; the PSMs go to -r and -B unless -m and -M are given."),
    ("-RT --output-retention-time", None, "Add the column rt."),
    ("-K --protein-name-separator", str, "Between proteins, in input and output. By default a tab."),
    ("-w --weights", _FILE, "Write the weights."),
    ("-W --init-weights", _FILE, "Start from the first raw weights in this file."),
    ("--static", None, "Apply those weights without training."),
    ("-O --override", None, "Keep the trained model even if one feature alone finds more. Implies --no-strict."),
    ("-o --no-terminate", None, "Write the files also for a run that lacks targets or decoys. Implies --no-strict."),
    ("-V --default-direction", str, "Start from this feature; -NAME if low is good."),
    ("-p --Cpos", float, "The cost for positives."),
    ("-n --Cneg", float, "The cost for decoys, together with -p."),
    ("-x --quick-validation", None, "Search only the cost for decoys."),
    ("-F --trainFDR", float, "Targets at this q-value are the positives."),
    ("-t --testFDR", float, "The q-value at which counts are printed."),
    ("-i --maxiter", int, "The most rounds of training."),
    ("-N --subset-max-train", int, "Train on about this many PSMs."),
    ("-S --seed", int, "Decides folds, samples and ties."),
    ("--num-threads", click.IntRange(1), "Use at most this many threads."),
    ("-Y --post-processing-tdc", None, "Keep only the best match of each spectrum."),
    ("-y --post-processing-mix-max", None, "Mix-max, on any input. The default for separate searches."),
    ("-I --search-input", click.Choice(["auto", "concatenated", "separate"]), "The kind of search."),
    ("--irls-pep", None, "PEPs by qvality's logistic spline, not by I-splines."),
    ("--pava-pep", None, "PEPs by plain isotonic regression."),
    ("--ip-pep", None, "Fit the I-splines over the scores, not over their ranks."),
    ("-f --picked-protein", str, "Picked proteins, grouped by this FASTA; or auto, for no grouping."),
    ("-z --protein-enzyme", str, "Digests that FASTA. By default trypsin."),
    ("-c --protein-report-fragments", None, "List a group's fragments too."),
    ("-g --protein-report-duplicates", None, "List a group's duplicates too."),
    ("--spectral-counting-fdr", float, "Count each protein's PSMs under this q-value."),
    ("-P --protein-decoy-pattern", str, "The mark of decoy accessions."),
    ("-A --fido-protein", None, "Proteins by Fido."),
    ("-a --fido-alpha", float, "Fix alpha."),
    ("-b --fido-beta", float, "Fix beta."),
    ("-G --fido-gamma", float, "Fix gamma."),
    ("-d --fido-gridsearch-depth", click.IntRange(0, 4), "0 searches 3 points; any more, 150."),
    ("-T --fido-fast-gridsearch", float, "Search on the peptides that are this probable."),
    ("-E --fido-protein-truncation-threshold", float, "A protein needs a peptide this probable."),
    ("-H --fido-gridsearch-mse-threshold", float, "The objective compares q-values up to this."),
    ("-v --verbose", int, "0 prints no progress."),
]

# With the value, if any, at which the flag asks for what is done anyway.
NOTED: list[tuple[str, Any, object, str]] = [
    ("--no-analytics", None, None, "changes nothing: percogrid never reports its use"),
    ("-s --no-schema-validation", None, None, "changes nothing: no schema is used"),
    ("-R --test-each-iteration", None, None, "is not followed: the log has no count for each round"),
    ("-u --unitnorm", None, None, "is not followed: features are scaled by their spread, not to the range 0 to 1"),
    ("--nested-xval-bins", int, 1, "is not followed: costs are chosen on each fold's training part as a whole"),
    ("--train-fdr-initial", float, 0.01, "is not followed: the first round takes its positives at --trainFDR too"),
    ("--train-best-positive", None, None, "is not followed by the classic preset; the sensitive one always does so"),
    ("--reset-algorithm", None, None, "is not followed: error rates come from cross-validation and all the decoys"),
    ("--composition-match", None, None, "is not followed: targets and decoys are not paired by composition"),
    ("-q --fido-empirical-protein-q", None, None, "adds no p-values; the XML always has both of Fido's q-values"),
    ("-C --fido-no-split-large-components", None, None, "changes nothing: no component is split"),
]


def _option(flags: str, kind: Any, text: str | None) -> Decorator:
    extra: dict[str, Any] = {"type": kind} if kind else {"is_flag": True}
    return click.option(*flags.split(), _name(flags), help=text, hidden=text is None, **extra)


def _name(flags: str) -> str:
    return flags.split()[-1][2:].replace("-", "_").lower()


percolator_flags = together(
    *(_option(*flag) for flag in FOLLOWED), *(_option(flags, kind, None) for flags, kind, _, _ in NOTED)
)


def notes_on(options: Options) -> list[str]:
    """A note for each flag that is given and not followed."""
    return [
        f"{flags.split()[-1]} {note}."
        for flags, _, harmless, note in NOTED
        if options[_name(flags)] is not False and options[_name(flags)] not in (None, harmless)
    ]


def as_click_arguments(arguments: list[str]) -> list[str]:
    """Percolator also takes `-S=3`, and flags from a file, where `#` begins a comment."""
    plain = _without_equals(arguments)
    files = [value for flag, value in pairwise(plain) if flag == "--parameter-file"]
    try:
        text = Path(files[-1]).read_text(errors="replace") if files else ""
    except OSError as error:
        raise click.UsageError(f"{files[-1]}: cannot be opened: {error.strerror}") from error
    return plain + _without_equals(re.sub(r"(?<!\S)#.*", "", text).split())


def _without_equals(arguments: list[str]) -> list[str]:
    pairs = (re.fullmatch(r"(-[a-zA-Z]|--parameter-file)=(.+)", argument) for argument in arguments)
    return [part for whole, pair in zip(arguments, pairs, strict=True) for part in (pair.groups() if pair else [whole])]
