"""One call of the stand-in, from its inputs to its files and its closing lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.closing import LEVELS, print_verdict
from percogrid.cli.percolator.checks import findings_of
from percogrid.cli.percolator.flags import Options, notes_on
from percogrid.cli.percolator.inputs import Inputs, named_inputs
from percogrid.cli.percolator.levels import (
    best_of_each_peptide,
    best_of_each_spectrum,
    competes,
    wants_mix_max,
    with_confidence,
)
from percogrid.cli.percolator.log import BANNER, Log
from percogrid.cli.percolator.proteins import ProteinLists, check_protein_flags
from percogrid.cli.percolator.scoring import Scoring, decoy_pattern, pep_method, protein_separator, settings_of
from percogrid.cli.percolator.weights import fold_weights
from percogrid.cli.pout import PercolatorOutput, best_first, emit, mark_files
from percogrid.engine.confidence.as_percolator import Estimator
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.tables.plain_pin import tab_out_lines
from percogrid.engine.formats.writers.pout import weight_lines
from percogrid.engine.naming.decoys import DecoyMark, marks_in
from percogrid.engine.study.wording import some_of
from percogrid.engine.verdict import Verdict
from percogrid.results import Result
from percogrid.writing.destinations import check_destinations

Tables = dict[tuple[str, bool], Path | None]  # by level and whether of decoys; None is standard output


def stand_in(last: Sequence[Path], options: Options) -> None:
    log = Log(is_quiet=options["verbose"] == 0)
    log.say(BANNER)
    paths = named_inputs(last, options)
    tables = _tables(options)
    others = [options[name] for name in ("xmloutput", "pepxml_output", "weights", "tab_out")]
    check_destinations(filter(None, [*tables.values(), *others]), paths, overwrite=True)
    settings = settings_of(options, log)
    check_protein_flags(options, log)
    for note in notes_on(options):
        log.note(note)
    with TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        inputs = Inputs.of(paths, scratch)
        result = None
        model = None
        # Fido's evidence is gathered within the job, so for it the job's own competition must serve.
        job_competes = competes(options) and (options["fido_protein"] or not inputs.pins)
        if inputs.lacks:
            psms = _blank_run(inputs, options, log)
        else:
            settings = replace(settings, all_matches=not job_competes)
            result, model = Scoring(inputs.runs(scratch), inputs.features, options, scratch, log).run(settings)
            psms = best_first(result.psms())
        scored = psms
        if competes(options) and not job_competes:
            psms = best_of_each_spectrum(scored, inputs.leading)
        verdict = _judge(findings_of(result, scored, psms, options) if result else [], inputs, options, log)
        is_mix_max = wants_mix_max(psms, options)
        output = _estimated(psms, result, is_mix_max, options, log)
        output.with_files = "filename" in inputs.leading if inputs.pins else bool(pc.max(psms["spectrum_file"]).as_py())
        if options["tab_out"]:
            emit(options["tab_out"], tab_out_lines(inputs.pins or _as_pins(inputs.files, scratch).pins))
    mark_files(filter(None, [*tables.values(), *others]), verdict)
    for (level, is_decoy), path in tables.items():
        emit(path, output.lines(level, is_decoy))
    if options["xmloutput"]:
        emit(options["xmloutput"], output.xml_lines(BANNER, options["decoy_xml_output"], verdict))
    if options["pepxml_output"]:
        from percogrid.cli.percolator.pepxml import write_pepxml

        marks = _marks(result, options)
        write_pepxml(options["pepxml_output"], output.matches["psms"], settings.train_fdr, result, marks, verdict, log)
    if options["weights"]:
        emit(options["weights"], weight_lines(fold_weights(model), inputs.features or []))
    _report(output, is_mix_max, options, log)


def _judge(findings: list[Finding], inputs: Inputs, options: Options, log: Log) -> Verdict:
    """Raises UnsoundResultError, unless a flag says to write the files whatever they hold."""
    log.findings(findings)
    verdict = Verdict.from_findings(some_of([path.name for path in inputs.files]), findings)
    is_strict = options["strict"] and not (options["no_terminate"] or options["override"])
    verdict.require(is_strict, "give --no-terminate or --override, or set PERCOGRID_STRICT=0")
    print_verdict(verdict)
    return verdict


def _wants_proteins(options: Options) -> bool:
    return bool(options["fido_protein"] or options["picked_protein"])


def _tables(options: Options) -> Tables:
    """The last level of matches goes to standard output unless a file is named, and so do the proteins."""
    named = {
        (level, is_decoy): options[f"{'decoy_' * is_decoy}results_{level}"]
        for level in LEVELS
        for is_decoy in (False, True)
        if level != "proteins" or _wants_proteins(options)
    }
    if options["only_psms"]:
        for is_decoy in (False, True):
            spare = named.pop(("peptides", is_decoy))
            named["psms", is_decoy] = named["psms", is_decoy] or spare
    shown = [("psms" if options["only_psms"] else "peptides", False)]
    shown += [] if options["decoy_results_proteins"] else [("proteins", False)]
    return {table: path for table, path in named.items() if path or table in shown}


def _blank_run(inputs: Inputs, options: Options, log: Log) -> pa.Table:
    cause = f"{', '.join(map(str, inputs.files))}: has no {inputs.lacks}"
    if not options["no_terminate"]:
        raise InputError(f"{cause}. To write the files all the same, give --no-terminate")
    log.warn(f"{cause}, so no error rate can be estimated. Every q-value and PEP is 1.")
    return inputs.unscored(protein_separator(options))


def _as_pins(files: Sequence[Path], scratch: Path) -> Inputs:
    from percogrid import tools

    converted = [scratch / f"converted{number}.pin" for number in range(len(files))]
    for file, pin in zip(files, converted, strict=True):
        tools.convert(file, pin)
    return Inputs.of(converted, scratch)


def _estimated(psms: pa.Table, result: Result | None, is_mix_max: bool, options: Options, log: Log) -> PercolatorOutput:
    lists = {"psms": psms}
    if _wants_proteins(options) or not options["only_psms"]:
        lists["peptides"] = best_of_each_peptide(psms)
    output = PercolatorOutput(
        {},
        {},
        separator=protein_separator(options),
        with_times=options["output_retention_time"],
        with_counts=bool(options["spectral_counting_fdr"]),
    )
    estimator = Estimator(pep_method(options), is_mix_max, options["ip_pep"])
    for level, matches in lists.items():
        output.matches[level], output.pi0[level] = with_confidence(matches, estimator)
    if _wants_proteins(options):
        proteins = ProteinLists(
            output.matches["psms"], output.matches["peptides"], _marks(result, options), options, log
        )
        if result and options["fido_protein"] and "proteins" in result.levels:
            output.proteins = proteins.of_fido(result.proteins())
            output.fido = {name: result.summary["fido"][name] for name in ("alpha", "beta", "gamma")}
        else:
            output.proteins = [] if options["fido_protein"] else proteins.picked()
    return output


def _marks(result: Result | None, options: Options) -> list[DecoyMark]:
    """The one given, and then those found, which also serve if the given one is wrong."""
    pattern = decoy_pattern(options)
    given = [DecoyMark(pattern, "pattern")] if pattern else []
    records = [run["decoy_mark"] for run in result.summary["runs"]] if result else []
    return given + marks_in(records)


def _report(output: PercolatorOutput, is_mix_max: bool, options: Options, log: Log) -> None:
    """Callers search the log for π0 and for the final count, so those two lines are worded as Percolator's."""
    last = "psms" if options["only_psms"] else "peptides"
    q = options["testfdr"] or 0.01
    method = "mix-max" if is_mix_max else "competition" if competes(options) else "the search's own competition"
    log.say(f"q-values by {method}.")
    if is_mix_max:
        log.say(f"Selecting pi_0={output.pi0[last]:g}")
    opening = "New pi_0 estimate on final list" if is_mix_max else "Final list"
    log.say(f"{opening} yields {output.accepted(last, q)} target {last.replace('psms', 'PSMs')} with q<{q:g}.")
    for level in output.levels:
        log.say(f"{LEVELS[level]} at q <= {q:g}: {output.accepted(level, q):,}")
