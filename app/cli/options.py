"""Options that several commands share, and the settings made from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar, get_args

import click

from percogrid.cli.config import config_option
from percogrid.engine.settings import (
    EnzymeName,
    FdrMethod,
    GridName,
    ModelScope,
    PepMethod,
    Predictor,
    Preset,
    ProteinMethod,
    ProteinSettings,
    ReadSettings,
    Settings,
)

T = TypeVar("T")
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_DEFAULTS = {**vars(Settings()), **vars(ProteinSettings()), **vars(ReadSettings())}


def together(*decorators: Decorator) -> Decorator:
    """Several click options as one decorator."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def setting(flag: str, kind: Any, text: str, metavar: str | None = None) -> Decorator:
    """An option whose default is that of the setting of its name."""
    choices = get_args(kind)
    default = _DEFAULTS[flag.removeprefix("--").replace("-", "_")]
    kind = click.Choice(choices, case_sensitive=False) if choices else kind
    return click.option(flag, type=kind, default=default, show_default=default is not None, help=text, metavar=metavar)


def numbers(text: str) -> tuple[float, ...]:
    """The values of an option such as `0.01,0.1`."""
    return tuple(float(value) for value in str(text).strip("()[]").split(",") if value.strip())


def take(kind: type[T], options: dict[str, Any], **fixed: Any) -> T:
    """Make a dataclass from the options named after its fields, and remove them."""
    names = [item.name for item in fields(kind) if item.name in options and item.name not in fixed]  # type: ignore[arg-type]
    return kind(**{name: value for name in names if (value := options.pop(name)) is not None}, **fixed)


output_options = together(
    click.option("-o", "--output", required=True, type=click.Path(), metavar="DIR", help="The output folder."),
    click.option("--tsv", is_flag=True, help="Also write each table as tab-separated text."),
    click.option("--overwrite", is_flag=True, help="Replace a result of other settings or other runs."),
    config_option,
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)

decoy_options = together(
    setting("--decoy-pattern", str, "A text that only decoy accessions contain. Detected if not given.", "TEXT"),
    setting("--decoy-ratio", float, "Decoy sequences searched for each target sequence.", "K"),
)

reading_options = together(
    click.option("--decoy", type=click.Path(), metavar="FILE", help="The separate decoy search of a single input."),
    click.option(
        "--spectra", type=click.Path(), metavar="FILE", help="mzML, MGF or MS2, or a folder: adds fragment features."
    ),
    setting("--fragment-tolerance", str, "For --spectra, such as 20ppm or 0.5Da. Detected if not given.", "TOL"),
    setting("--fragment-charge", int, "The highest charge of a fragment.", "Z"),
    click.option("--fragment-features/--no-fragment-features", default=True, help="Match each spectrum again."),
    setting("--protein-separator", str, "Between the proteins of a PIN row. Detected if not given.", "TEXT"),
    setting("--rank-delta", float, "Mascot: also take ranks less than this far behind the first.", "SCORE"),
    setting("--min-peaks", int, "Mascot: leave out spectra with fewer peaks.", "N"),
)

rescoring_options = together(
    setting("--preset", Preset, "classic: Percolator's method. sensitive: more features, learned from each run."),
    setting("--fdr", FdrMethod, "How q-values are estimated. mix-max and pi0 need separate searches."),
    setting("--pep-method", PepMethod, "How PEPs are estimated."),
    setting(
        "--fdr-groups",
        str,
        "Add q-values within each class: modification, length, charge, or a text in accessions.",
        "KIND",
    ),
    setting("--seed", int, "Decides folds, samples and ties.", "N"),
    setting("--cpos", float, "The SVM's cost for positives. Searched for if not given.", "C"),
    setting("--cneg", float, "The SVM's cost for decoys. Searched for if not given.", "C"),
    setting("--train-fdr", float, "Targets at this q-value are the positives.", "Q"),
    setting("--iterations", int, "The most rounds of training.", "N"),
    setting("--train-size", int, "A larger dataset is trained on a sample of this many PSMs.", "N"),
    click.option("--retention/--no-retention", default=True, help="sensitive: learn when each run's peptides elute."),
    setting("--predictor", Predictor, "sensitive: what predicts retention times. deeplc needs the extra of that name."),
    click.option("--intensities/--no-intensities", default=True, help="sensitive: learn fragment intensities."),
    click.option("--recalibration/--no-recalibration", default=True, help="sensitive: learn how masses drift."),
    click.option(
        "--peptide-features/--no-peptide-features", default=True, help="sensitive: add traits of the peptide."
    ),
    setting("--splits", int, "sensitive: average scores over this many splits into folds.", "N"),
    click.option(
        "--ignore-feature",
        "ignore_features",
        multiple=True,
        metavar="NAME",
        help="Leave a column out. May be repeated.",
    ),
    click.option("--leak-guard/--no-leak-guard", default=True, help="Leave out features that give the label away."),
    click.option("--chimeric", is_flag=True, help="A spectrum may keep several different peptides."),
    click.option("--allow-same-spectra", is_flag=True, help="Count two searches of the same spectra as two runs."),
    setting("--model-per", ModelScope, "Train one model for a dataset, or one for each of its runs."),
)

protein_options = together(
    setting(
        "--method",
        ProteinMethod,
        "The list to report.  [default: picked]",
    ),
    setting("--grid", GridName, "The values of alpha, beta and gamma to search: 3, 150 or 2,448 points."),
    setting("--alpha", numbers, "The chance that a present protein emits a peptide: one value, or a,b,c.", "A"),
    setting("--beta", numbers, "The chance that noise emits a peptide.", "B"),
    setting("--gamma", numbers, "The prior that a protein is present.", "G"),
    click.option(
        "--grouping/--no-grouping", default=True, help="Proteins with the same peptides count as one, or one by one."
    ),
)

fdr_options = together(
    setting("--min-peptides", int, "A protein group needs this many accepted unique peptides.", "N"),
    setting("--least-probability", float, "A protein with no peptide this probable has probability 0.", "P"),
    setting("--roc-weight", float, "The weight (lambda) of the ROC area in the search's objective.", "W"),
    setting("--roc-decoys", int, "The decoys that the ROC area spans; 0 for those at --mse-threshold.", "N"),
    setting("--mse-threshold", float, "Estimated and empirical q-values are compared up to this.", "Q"),
    click.option(
        "--calibrate/--no-calibrate",
        default=True,
        help="Hold Fido's probabilities against the decoys over their whole range, or search as Percolator does.",
    ),
    setting("--search-above", float, "Search on a reduced graph, of the peptides this probable.", "P"),
    click.option(
        "--fasta",
        type=click.Path(),
        metavar="FILE",
        help="The database that was searched: adds genes, coverage and MAYU's FDR.",
    ),
    setting("--enzyme", EnzymeName, "Digests the FASTA.", "NAME"),
    click.option("--decoy-free", is_flag=True, help="Add the decoy-free protein FDR, as a column."),
    setting("--permutations", int, "Random graphs for the decoy-free estimate.", "N"),
)

samples_option = click.option(
    "--samples", type=click.Path(), metavar="FILE", help="SDRF, or a table with a column `run`: describes the runs."
)

strict_option = click.option(
    "--strict/--no-strict",
    default=True,
    show_default=True,
    help="Fail if the result is not trusted, or go on and mark it.",
)

stand_in_strict_option = click.option(
    "--strict/--no-strict",
    default=True,
    envvar="PERCOGRID_STRICT",
    show_envvar=True,
    help="Write nothing if the error rates cannot be trusted, or write the files and a warning beside them.",
)

fail_on_option = click.option(
    "--fail-on", multiple=True, metavar="CODE", help="Treat the finding of this code as a failure. May be repeated."
)

json_option = click.option("--json", "prints_outcome", is_flag=True, help="Print the outcome as JSON, for programs.")

truth_options = together(
    setting("--entrapment", str, "A text that only entrapment accessions contain: tests the error rates.", "PATTERN"),
    setting("--entrapment-ratio", float, "Entrapment sequences for each real one.", "R"),
    click.option("--present", type=click.Path(), metavar="FILE", help="Test against the proteins truly present."),
)

# What describes a job, whether it runs here or on a server.
job_options = together(
    click.option("--each", is_flag=True, help="Each input file is its own dataset. By default all form one."),
    click.option("--manifest", type=click.Path(), metavar="FILE", help="A table of datasets and their runs."),
    click.option("--name", help="The dataset's name. By default that of the file or folder, or 'pooled'."),
    reading_options,
    decoy_options,
    rescoring_options,
    click.option("--model", type=click.Path(), metavar="FILE", help="Apply the model.json of an earlier result."),
    click.option("--proteins/--no-proteins", default=True, help="Infer proteins, or stop at peptides."),
    protein_options,
    fdr_options,
    truth_options,
    strict_option,
    fail_on_option,
)


def job_settings(options: dict[str, Any]) -> Settings:
    """Make the settings from a command's options, and remove those options."""
    inference = take(ProteinSettings, options)
    return take(
        Settings, options, reading=take(ReadSettings, options), proteins=inference if options.pop("proteins") else None
    )


execution_options = together(
    click.option("--workers", type=int, metavar="N", help="Start a local Dask cluster of N processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster, by address or scheduler file."),
    click.option("--tls", type=click.Path(), metavar="DIR", help="The certificates, for a tls:// scheduler."),
    click.option("--cluster", type=click.Path(), metavar="FILE", help="Start workers by SLURM, LSF, PBS or SGE."),
    click.option("--memory-limit", metavar="SIZE", help="For each process, such as 2GiB. Block sizes follow from it."),
    click.option(
        "--dashboard", metavar="HOST:PORT", help="For a local cluster's dashboard.  [default: 127.0.0.1:8787]"
    ),
)
