"""Options that several commands share, and the settings made from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar, get_args

import click

from percogrid.cli.config import config_option
from percogrid.engine.settings import (
    FdrMethod,
    GridName,
    ModelScope,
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
    setting("--rank-delta", float, "Mascot: also take ranks less than this far behind the first.", "SCORE"),
    setting("--min-peaks", int, "Mascot: leave out spectra with fewer peaks.", "N"),
)

rescoring_options = together(
    setting("--preset", Preset, "classic: Percolator's method on the given features, then Fido."),
    setting("--fdr", FdrMethod, "How q-values are estimated. mix-max and pi0 need separate searches."),
    setting("--seed", int, "Decides folds, samples and ties.", "N"),
    setting("--cpos", float, "The SVM's cost for positives. Searched for if not given.", "C"),
    setting("--cneg", float, "The SVM's cost for decoys. Searched for if not given.", "C"),
    setting("--train-fdr", float, "Targets at this q-value are the positives.", "Q"),
    setting("--iterations", int, "The most rounds of training.", "N"),
    setting("--train-size", int, "A larger dataset is trained on a sample of this many PSMs.", "N"),
    setting("--model-per", ModelScope, "Train one model for a dataset, or one for each of its runs."),
)

protein_options = together(
    setting("--method", ProteinMethod, "How proteins are inferred."),
    setting("--grid", GridName, "The values of alpha, beta and gamma to search: 3, 150 or 2,448 points."),
    setting("--alpha", float, "Fix the chance that a present protein emits a peptide.", "A"),
    setting("--beta", float, "Fix the chance that noise emits a peptide.", "B"),
    setting("--gamma", float, "Fix the prior that a protein is present.", "G"),
    click.option(
        "--grouping/--no-grouping", default=True, help="Proteins with the same peptides count as one, or one by one."
    ),
)

execution_options = together(
    click.option("--workers", type=int, metavar="N", help="Start a local Dask cluster of N processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster, by address or scheduler file."),
    click.option("--memory-limit", metavar="SIZE", help="For each process, such as 2GiB. Block sizes follow from it."),
    click.option(
        "--dashboard", metavar="HOST:PORT", help="For a local cluster's dashboard.  [default: 127.0.0.1:8787]"
    ),
)
