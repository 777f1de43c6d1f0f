"""`percogrid percolator`: Percolator's own command line."""

from __future__ import annotations

import shutil
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, get_args

import click

from percogrid.cli.closing import LEVELS, single_result
from percogrid.cli.errors import guarded
from percogrid.cli.percolator_flags import notes_on, percolator_flags
from percogrid.cli.progress import progress_display
from percogrid.engine.errors import UsageError
from percogrid.engine.settings import Preset, ProteinSettings, Settings

if TYPE_CHECKING:
    from percogrid.results import Result

_ALL_ROWS = 10**9
_TABLES = [f"{kind}results_{level}" for kind in ("", "decoy_") for level in LEVELS]


@click.command(short_help="Stand in for Percolator, with its flags and files.")
@click.argument("inputs", nargs=-1, type=click.Path(path_type=Path, allow_dash=True), metavar="PIN...")
@percolator_flags
@click.option("--preset", type=click.Choice(get_args(Preset)), default="classic", show_default=True)
@guarded
def percolator(inputs: tuple[Path, ...], **options: Any) -> None:
    """Rescore with Percolator's flags, and write its output files. The input - is standard input.

    As Percolator does, this replaces the output files that are named.
    """
    from percogrid import api, tools
    from percogrid.writing.destinations import check_destinations

    notes, is_quiet = notes_on(options), options["verbose"] == 0
    paths = [*inputs, *filter(None, (options["tab_in"], options["xml_in"]))]
    paths += [Path("-")] if options["stdinput_tab"] or options["stdinput_xml"] else []
    if not paths:
        raise UsageError("there is no input; name a PIN file, or - for standard input")
    outputs = [options[name] for name in (*_TABLES, "xmloutput", "weights", "tab_out") if options[name]]
    check_destinations(outputs, paths, overwrite=True)
    settings = _settings(options)
    for note in [] if is_quiet else notes:
        click.echo(f"Note: {note}", err=True)
    with TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch:
        files = [
            _as_file(path, Path(scratch, f"stdin{number or ''}.pin"))
            for number, path in enumerate(dict.fromkeys(paths))
        ]
        if options["tab_out"]:
            if len(files) > 1:
                raise UsageError("-J (--tab-out) takes a single input")
            tools.convert(files[0], options["tab_out"], overwrite=True)
        job: dict[str, Any] = {"inputs": files, "output": Path(scratch, "out"), "name": "percolator"}
        settings, job["model"], order = _fitted_to_input(settings, options, api.plan(**job), Path(scratch))
        with progress_display(is_quiet) as show:
            result = single_result(api.run(**job, settings=settings, on_progress=show))
        _write(result, options, order)
        if not is_quiet:
            _report(result, options["testfdr"] or 0.01)


def _as_file(path: Path, copy: Path) -> Path:
    """Input is read more than once, so a pipe is saved first."""
    if str(path) != "-" and (path.is_file() or path.is_dir() or not path.exists()):
        return path
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _settings(options: dict[str, Any]) -> Settings:
    if options["protein_name_separator"] not in (None, "\t", "\\t", ";"):
        raise UsageError("-K (--protein-name-separator) can only be a tab or ;")
    if options["static"] and not options["init_weights"]:
        raise UsageError("--static needs the weights, by -W (--init-weights)")
    if options["fido_protein"] and options["picked_protein"]:
        raise UsageError("give either -A (--fido-protein) or -f (--picked-protein)")
    if options["post_processing_tdc"] and options["post_processing_mix_max"]:
        raise UsageError("give either -Y (--post-processing-tdc) or -y (--post-processing-mix-max)")
    if options["preset"] != "classic" and options["weights"]:
        raise UsageError("-w (--weights) needs --preset classic, whose features are those of the input")
    proteins = None
    if options["fido_protein"] or options["picked_protein"]:
        if options["only_psms"]:
            raise UsageError("proteins need peptides, so -U (--only-psms) cannot go with -A or -f")
        proteins = ProteinSettings(
            method="fido" if options["fido_protein"] else "picked",
            grid="default" if options["fido_gridsearch_depth"] else "quick",
            **_given(
                **{name: options[f"fido_{name}"] for name in ("alpha", "beta", "gamma")},
                search_above=options["fido_fast_gridsearch"],
                least_probability=options["fido_protein_truncation_threshold"],
                mse_threshold=options["fido_gridsearch_mse_threshold"],
            ),
        )
    elif options["results_proteins"] or options["decoy_results_proteins"]:
        raise UsageError("-l and -L need protein inference, by -f (--picked-protein) or -A (--fido-protein)")
    pattern = options["protein_decoy_pattern"]
    return Settings(
        preset=options["preset"],
        cpos=options["cpos"] or (1 if options["quick_validation"] else None),
        cneg=options["cneg"] or None,
        train_size=max(options["subset_max_train"] or _ALL_ROWS, 1000),
        pep_method="isotonic" if options["pava_pep"] else "spline",
        decoy_pattern=pattern if proteins and pattern != "auto" else None,
        proteins=proteins,
        **_given(seed=options["seed"], iterations=options["maxiter"]),
        **_given(train_fdr=options["testfdr"] if options["trainfdr"] == 0 else options["trainfdr"]),
    )


def _fitted_to_input(
    settings: Settings, options: dict[str, Any], plan: Any, scratch: Path
) -> tuple[Settings, Path | None, list[str]]:
    """The settings that depend on what the input holds, a static model if any, and the features in the file's order."""
    from percogrid.engine.formats.tables.weights import read_weights, static_model
    from percogrid.engine.formats.text.lines import first_bytes
    from percogrid.nodes.store.budget import Budget
    from percogrid.nodes.store.stages import Store
    from percogrid.nodes.tasks.ingest import ingest, is_separate_search

    # The job finds these runs parsed already.
    runs = [
        ingest(Store(plan.output), run, settings.reading, settings.decoy_pattern, Budget())
        for run in plan.datasets[0].runs
    ]
    wants_mix_max = not options["post_processing_tdc"] and options["search_input"] != "concatenated"
    if wants_mix_max and (
        options["search_input"] == "separate" or all(is_separate_search(run.contents) for run in runs)
    ):
        settings = replace(settings, fdr="mix-max")

    model, start, known = None, {}, {name.casefold() for run in runs for name in run.features}
    if options["static"]:
        (model := scratch / "model.json").write_text(static_model(options["init_weights"]).to_json())
    elif options["init_weights"]:
        start = read_weights(options["init_weights"])[1]
    elif name := options["default_direction"]:
        start = {name.removeprefix("-"): -1.0 if name.startswith("-") else 1.0}
    if unknown := [name for name in start if name.casefold() not in known]:
        raise UsageError(f"the input has no feature {', '.join(unknown)}")
    header = first_bytes(plan.datasets[0].runs[0].target).decode(errors="replace").replace('"', " ").split()
    return replace(settings, direction=tuple(start.items())), model, header


def _write(result: Result, options: dict[str, Any], header: list[str]) -> None:
    from percogrid.cli.pout import PercolatorOutput, emit
    from percogrid.engine.formats.writers.pout import weight_lines
    from percogrid.engine.rescoring.model import Model

    listing = "each" if options["fido_protein"] else "joined" if options["protein_report_duplicates"] else "first"
    output = PercolatorOutput(result, ";" if options["protein_name_separator"] == ";" else "\t", listing)
    levels = ["psms"] if options["only_psms"] else result.levels
    for level in levels:
        if options[f"results_{level}"] or level != "psms" or options["only_psms"]:
            emit(options[f"results_{level}"], output.lines(level, is_decoy=False))
        if path := options[f"decoy_results_{level}"]:
            emit(path, output.lines(level, is_decoy=True))
    if options["xmloutput"]:
        emit(options["xmloutput"], output.xml_lines(levels, options["decoy_xml_output"]))
    if options["weights"]:
        # Percolator takes weights by position, so they are in the order of the input's columns.
        model = Model.load(result.path / "model.json")
        order = sorted(model.features, key=lambda name: header.index(name) if name in header else len(header))
        emit(options["weights"], weight_lines(model, order))


def _report(result: Result, q: float) -> None:
    for warning in result.warnings:
        if "disagree widely" not in warning:  # these files have just one estimate
            click.echo(f"Warning: {warning}", err=True)
    click.echo(f"q-values by {result.summary['settings']['fdr']}.", err=True)
    for level in result.levels:
        is_fido = level == "proteins" and result.summary["proteins"]["q_value"] == "estimated"
        column = "q_value_empirical" if is_fido else "q_value"
        values = getattr(result, level)(1, [column])[column].to_numpy()
        click.echo(f"{LEVELS[level]} at q <= {q:g}: {(values <= q).sum():,}", err=True)
