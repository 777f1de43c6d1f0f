"""One call of the stand-in, from its inputs to its files and its closing lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.closing import print_verdict
from percogrid.cli.percolator.checks import findings_of
from percogrid.cli.percolator.flags import Options, notes_on
from percogrid.cli.percolator.inputs import Inputs, named_inputs
from percogrid.cli.percolator.levels import (
    best_of_each_peptide,
    best_of_each_spectrum,
    wants_competition,
    wants_mix_max,
    with_confidence,
)
from percogrid.cli.percolator.log import BANNER, Log
from percogrid.cli.percolator.proteins import ProteinLists, check_protein_flags, wants_proteins
from percogrid.cli.percolator.scoring import Rescored, rescore
from percogrid.cli.percolator.settings import decoy_pattern, pep_method, protein_separator, settings_of
from percogrid.cli.percolator.weights import fold_weights
from percogrid.cli.pout import PercolatorOutput, emit, mark_files, scratch_folder
from percogrid.engine.confidence.as_percolator import Estimator
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.tables.plain_pin import tab_out_lines
from percogrid.engine.formats.writers.pout import weight_lines
from percogrid.engine.naming.decoys import DecoyMark, marks_in
from percogrid.engine.study.wording import LEVEL_NAMES, some_of
from percogrid.engine.verdict import Verdict
from percogrid.writing.destinations import check_destinations

_OTHER_FILES = ("xmloutput", "pepxml_output", "weights", "tab_out")  # the options that name no table


class _Table(NamedTuple):
    """A table that is to be written."""

    level: str
    is_decoy: bool
    path: Path | None  # None is standard output


def stand_in(arguments: Sequence[Path], options: Options) -> None:
    """Score the PSMs, estimate their errors, judge the result, and write Percolator's files."""
    log = Log(is_quiet=options["verbose"] == 0)
    log.say(BANNER)
    paths = named_inputs(arguments, options)
    tables = _tables(options)
    files = [table.path for table in tables if table.path] + [options[name] for name in _OTHER_FILES if options[name]]
    check_destinations(files, paths, overwrite=True)
    settings = settings_of(options, log)
    check_protein_flags(options, log)
    for note in notes_on(options):
        log.note(note)

    with scratch_folder() as scratch:
        inputs = Inputs.of(paths, scratch)
        settings = replace(settings, all_matches=not _competes_as_a_job(inputs, options))
        if inputs.lacks:
            rescored = _blank_run(inputs, options, log)
        else:
            rescored = rescore(inputs, settings, options, scratch, log)
        psms = rescored.psms
        if wants_competition(options) and settings.all_matches:
            psms = best_of_each_spectrum(psms, inputs.optional_columns)
        is_mix_max = wants_mix_max(psms, options)
        output = _estimate(psms, inputs, is_mix_max, options)
        findings = [] if inputs.lacks else findings_of(rescored, output, is_mix_max, options)
        verdict = _judge(findings, inputs, options, log)
        marks = _decoy_marks(rescored, options)
        if wants_proteins(options):
            _add_proteins(output, rescored, marks, options, log)
        if options["tab_out"]:
            emit(options["tab_out"], tab_out_lines(inputs.as_pins(scratch)))

    mark_files(files, verdict)
    for table in tables:
        emit(table.path, output.lines(table.level, table.is_decoy))
    if options["xmloutput"]:
        emit(options["xmloutput"], output.xml_lines(BANNER, options["decoy_xml_output"], verdict))
    if options["pepxml_output"]:
        from percogrid.cli.percolator.pepxml import write_pepxml

        write_pepxml(
            options["pepxml_output"],
            output.matches["psms"],
            threshold=settings.train_fdr,
            runs=rescored.runs,
            marks=marks,
            verdict=verdict,
            log=log,
        )
    if options["weights"]:
        emit(options["weights"], weight_lines(fold_weights(rescored.model), inputs.features or []))
    _report(output, is_mix_max, options, log)


def _tables(options: Options) -> list[_Table]:
    """The tables that are to be written.

    The targets of the last level of matches go to standard output unless a file is named, and so do the proteins.
    """
    psms = [options["results_psms"], options["decoy_results_psms"]]
    peptides = [options["results_peptides"], options["decoy_results_peptides"]]
    if options["only_psms"]:
        files = {"psms": [of_psms or of_peptides for of_psms, of_peptides in zip(psms, peptides, strict=True)]}
    else:
        files = {"psms": psms, "peptides": peptides}
    if wants_proteins(options):
        files["proteins"] = [options["results_proteins"], options["decoy_results_proteins"]]
    tables = []
    for level, (targets, decoys) in files.items():
        is_printed = level == _last_level(options) or (level == "proteins" and not decoys)
        if targets or is_printed:
            tables.append(_Table(level, is_decoy=False, path=targets))
        if decoys:
            tables.append(_Table(level, is_decoy=True, path=decoys))
    return tables


def _last_level(options: Options) -> str:
    return "psms" if options["only_psms"] else "peptides"


def _blank_run(inputs: Inputs, options: Options, log: Log) -> Rescored:
    """The PSMs of an input that lacks targets or decoys, on which nothing can be trained."""
    cause = f"{', '.join(map(str, inputs.files))}: has no {inputs.lacks}"
    if not options["no_terminate"]:
        raise InputError(f"{cause}. To write the files all the same, give --no-terminate")
    log.warn(f"{cause}, so no error rate can be estimated. Every q-value and PEP is 1.")
    return Rescored(inputs.unscored(protein_separator(options)))


def _competes_as_a_job(inputs: Inputs, options: Options) -> bool:
    """Whether -Y goes by percogrid's idea of a spectrum, and not by Percolator's.

    Percolator's needs the columns of a PIN. And Fido's evidence comes from the steps of a job, which know no other.
    """
    return wants_competition(options) and (options["fido_protein"] or not inputs.pins)


def _estimate(psms: pa.Table, inputs: Inputs, is_mix_max: bool, options: Options) -> PercolatorOutput:
    """The lists of PSMs and of peptides, with their q-values and PEPs."""
    lists = {"psms": psms}
    if wants_proteins(options) or not options["only_psms"]:
        lists["peptides"] = best_of_each_peptide(psms)
    names_files = "filename" in inputs.optional_columns if inputs.pins else bool(pc.max(psms["spectrum_file"]).as_py())
    output = PercolatorOutput(
        matches={},
        pi0={},
        separator=protein_separator(options),
        with_files=names_files,
        with_times=options["output_retention_time"],
        with_counts=bool(options["spectral_counting_fdr"]),
    )
    estimator = Estimator(pep_method(options), mix_max=is_mix_max, by_score=options["ip_pep"])
    for level, matches in lists.items():
        output.matches[level], output.pi0[level] = with_confidence(matches, estimator)
    return output


def _judge(findings: list[Finding], inputs: Inputs, options: Options, log: Log) -> Verdict:
    """The verdict. Raises UnsoundResultError, unless a flag says to write the files whatever they hold."""
    log.findings(findings)
    verdict = Verdict.from_findings(some_of([path.name for path in inputs.files]), findings)
    is_strict = options["strict"] and not (options["no_terminate"] or options["override"])
    verdict.require(is_strict, "give --no-terminate or --override, or set PERCOGRID_STRICT=0")
    print_verdict(verdict)
    return verdict


def _decoy_marks(rescored: Rescored, options: Options) -> list[DecoyMark]:
    """The mark that -P gives, and then those that were found, which also serve if the given one is wrong."""
    found = marks_in(run.contents["decoy_mark"] for run in rescored.runs)
    pattern = decoy_pattern(options)
    return [DecoyMark(pattern, "pattern"), *found] if pattern else found


def _add_proteins(
    output: PercolatorOutput, rescored: Rescored, marks: list[DecoyMark], options: Options, log: Log
) -> None:
    proteins = ProteinLists(output.matches["psms"], output.matches["peptides"], marks, options, log)
    if not options["fido_protein"]:
        output.proteins = proteins.picked()
    elif rescored.fido:
        output.proteins = proteins.of_fido(rescored.fido.groups)
        output.fido = rescored.fido.parameters
    else:
        output.proteins = []


def _report(output: PercolatorOutput, is_mix_max: bool, options: Options, log: Log) -> None:
    """Log the counts. Callers search for π0 and for the final count, so those two lines are worded as Percolator's."""
    last = _last_level(options)
    q = options["testfdr"] or 0.01
    name = "PSMs" if last == "psms" else last
    final_count = f"yields {output.accepted(last, q)} target {name} with q<{q:g}."
    if is_mix_max:
        log.say("q-values by mix-max.")
        log.say(f"Selecting pi_0={output.pi0[last]:g}")
        log.say(f"New pi_0 estimate on final list {final_count}")
    else:
        method = "competition" if wants_competition(options) else "the search's own competition"
        log.say(f"q-values by {method}.")
        log.say(f"Final list {final_count}")
    for level in output.levels:
        log.say(f"{LEVEL_NAMES[level]} at q <= {q:g}: {output.accepted(level, q):,}")
