"""Percolator's flags: those that percogrid follows, and those that get a note."""

from __future__ import annotations

import re
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import click

from percogrid.cli.options import Decorator, together

Options = dict[str, Any]  # by long flag, as in `decoy_results_psms`

_FILE = click.Path(path_type=Path, allow_dash=True)


class Flag(NamedTuple):
    spellings: str  # the short one, if any, and then the long one
    value_type: Any  # None for a switch
    text: str  # what it does, or why it is not followed
    harmless: object = None  # the value at which a flag that is not followed asks for what is done anyway

    @property
    def long(self) -> str:
        return self.spellings.split()[-1]

    @property
    def key(self) -> str:
        """The flag's name in `Options`."""
        return self.long.removeprefix("--").replace("-", "_").lower()

    def option(self, hidden: bool) -> Decorator:
        kind: dict[str, Any] = {"type": self.value_type} if self.value_type else {"is_flag": True}
        return click.option(*self.spellings.split(), self.key, help=self.text, hidden=hidden, **kind)


FOLLOWED = [
    Flag("-j --tab-in", _FILE, "The input, as an alternative to naming it last."),
    Flag("-k --xml-in", _FILE, "The same; the format is detected."),
    Flag("--stdinput-tab", None, "Read standard input."),
    Flag("-e --stdinput-xml", None, "The same; the format is detected."),
    Flag("--parameter-file", str, "Read more flags from this file. They override those of the command line."),
    Flag("-m --results-psms", _FILE, "Write the target PSMs here."),
    Flag("-M --decoy-results-psms", _FILE, "Write the decoy PSMs here."),
    Flag("-r --results-peptides", _FILE, "Write the target peptides here, not to standard output."),
    Flag("-B --decoy-results-peptides", _FILE, "Write the decoy peptides here."),
    Flag("-l --results-proteins", _FILE, "Write the target proteins here, not to standard output."),
    Flag("-L --decoy-results-proteins", _FILE, "Write the decoy proteins here."),
    Flag("-X --xmloutput", _FILE, "Write all results as XML."),
    Flag("-Z --decoy-xml-output", None, "Put the decoys in the XML too."),
    Flag("-Q --pepxml-output", _FILE, "Write the PSMs that pass -F as pepXML."),
    Flag("-J --tab-out", _FILE, "Write the input as PIN, with its features as they are."),
    Flag("-U --only-psms", None, "Report no peptides; the PSMs go to -r and -B unless -m and -M are given."),
    Flag("-RT --output-retention-time", None, "Add the column rt."),
    Flag("-K --protein-name-separator", str, "Between proteins, in input and output. By default a tab."),
    Flag("-w --weights", _FILE, "Write the weights."),
    Flag("-W --init-weights", _FILE, "Start from the first raw weights in this file."),
    Flag("--static", None, "Apply those weights without training."),
    Flag("-O --override", None, "Keep the trained model even if one feature alone finds more. Implies --no-strict."),
    Flag(
        "-o --no-terminate", None, "Write the files also for a run that lacks targets or decoys. Implies --no-strict."
    ),
    Flag("-V --default-direction", str, "Start from this feature; -NAME if low is good."),
    Flag("-p --Cpos", float, "The cost for positives."),
    Flag("-n --Cneg", float, "The cost for decoys, together with -p."),
    Flag("-x --quick-validation", None, "Search only the cost for decoys."),
    Flag("-F --trainFDR", float, "Targets at this q-value are the positives."),
    Flag("-t --testFDR", float, "The q-value at which counts are printed."),
    Flag("-i --maxiter", int, "The most rounds of training."),
    Flag("-N --subset-max-train", int, "Train on about this many PSMs."),
    Flag("-S --seed", int, "Decides folds, samples and ties."),
    Flag("--num-threads", click.IntRange(1), "Use at most this many threads."),
    Flag("-Y --post-processing-tdc", None, "Keep only the best match of each spectrum."),
    Flag("-y --post-processing-mix-max", None, "Mix-max, on any input. The default for separate searches."),
    Flag("-I --search-input", click.Choice(["auto", "concatenated", "separate"]), "The kind of search."),
    Flag("--irls-pep", None, "PEPs by qvality's logistic spline, not by I-splines."),
    Flag("--pava-pep", None, "PEPs by plain isotonic regression."),
    Flag("--ip-pep", None, "Fit the I-splines over the scores, not over their ranks."),
    Flag("-f --picked-protein", str, "Picked proteins, grouped by this FASTA; or auto, for no grouping."),
    Flag("-z --protein-enzyme", str, "Digests that FASTA. By default trypsin."),
    Flag("-c --protein-report-fragments", None, "List a group's fragments too."),
    Flag("-g --protein-report-duplicates", None, "List a group's duplicates too."),
    Flag("--spectral-counting-fdr", float, "Count each protein's PSMs under this q-value."),
    Flag("-P --protein-decoy-pattern", str, "The mark of decoy accessions."),
    Flag("-A --fido-protein", None, "Proteins by Fido."),
    Flag("-a --fido-alpha", float, "Fix alpha."),
    Flag("-b --fido-beta", float, "Fix beta."),
    Flag("-G --fido-gamma", float, "Fix gamma."),
    Flag("-d --fido-gridsearch-depth", click.IntRange(0, 4), "0 searches 3 points; any more, 150."),
    Flag("-T --fido-fast-gridsearch", float, "Search on the peptides that are this probable."),
    Flag("-E --fido-protein-truncation-threshold", float, "A protein needs a peptide this probable."),
    Flag("-H --fido-gridsearch-mse-threshold", float, "The objective compares q-values up to this."),
    Flag("-v --verbose", int, "0 prints no progress."),
]

NOTED = [
    Flag("--no-analytics", None, "changes nothing: percogrid never reports its use"),
    Flag("-s --no-schema-validation", None, "changes nothing: no schema is used"),
    Flag("-R --test-each-iteration", None, "is not followed: the log has no count for each round"),
    Flag("-u --unitnorm", None, "is not followed: features are scaled by their spread, not to the range 0 to 1"),
    Flag(
        "--nested-xval-bins",
        int,
        "is not followed: costs are chosen on each fold's training part as a whole",
        harmless=1,
    ),
    Flag(
        "--train-fdr-initial",
        float,
        "is not followed: the first round takes its positives at --trainFDR too",
        harmless=0.01,
    ),
    Flag("--train-best-positive", None, "is not followed by the classic preset; the sensitive one always does so"),
    Flag("--reset-algorithm", None, "is not followed: error rates come from cross-validation and all the decoys"),
    Flag("--composition-match", None, "is not followed: targets and decoys are not paired by composition"),
    Flag("-q --fido-empirical-protein-q", None, "adds no p-values; the XML always has both of Fido's q-values"),
    Flag("-C --fido-no-split-large-components", None, "changes nothing: no component is split"),
]


percolator_flags = together(
    *(flag.option(hidden=False) for flag in FOLLOWED), *(flag.option(hidden=True) for flag in NOTED)
)


def notes_on(options: Options) -> list[str]:
    """A note for each flag that is given and not followed."""
    notes = []
    for flag in NOTED:
        value = options[flag.key]
        is_given = value is not None and value is not False
        if is_given and value != flag.harmless:
            notes.append(f"{flag.long} {flag.text}.")
    return notes


def as_click_arguments(arguments: list[str]) -> list[str]:
    """The command line as click can parse it. Percolator also takes `-S=3`, and more flags from a file."""
    arguments = _split_at_equals(arguments)
    files = [value for flag, value in pairwise(arguments) if flag == "--parameter-file"]
    if not files:
        return arguments
    try:
        text = Path(files[-1]).read_text(errors="replace")
    except OSError as error:
        raise click.UsageError(f"{files[-1]}: cannot be opened: {error.strerror}") from error
    without_comments = re.sub(r"(?<!\S)#.*", "", text)
    return arguments + _split_at_equals(without_comments.split())


def _split_at_equals(arguments: list[str]) -> list[str]:
    parts: list[str] = []
    for argument in arguments:
        pair = re.fullmatch(r"(-[a-zA-Z]|--parameter-file)=(.+)", argument)
        parts += pair.groups() if pair else [argument]
    return parts
