"""`percogrid mascot`: Mascot Percolator's own command line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from percogrid.cli.closing import single_result
from percogrid.cli.errors import guarded
from percogrid.cli.options import stand_in_strict_option
from percogrid.cli.progress import progress_display
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.settings import Preset, ReadSettings, Settings
from percogrid.engine.study.wording import LEVEL_NAMES, warning_lines
from percogrid.engine.version import VERSION

if TYPE_CHECKING:
    from percogrid.results import Result

_HIGHEST_FRAGMENT_CHARGE = 5
_ENDINGS = {"targets": ".tab.txt", "decoys": "_decoy.tab.txt", "log": ".log.txt"}
_ENDINGS_BY_FLAG = {"features": ".features.txt", "xml": ".xml", "new_dat": ".datp"}


@click.command(short_help="Stand in for Mascot Percolator, with its flags and files.")
@click.option("-target", "--target", required=True, metavar="FILE|JOB", help="A .dat file, or a Mascot job number.")
@click.option("-decoy", "--decoy", metavar="FILE|JOB", help="The decoy search; by default the target's own decoys.")
@click.option("-out", "--out", required=True, metavar="OUT", help="What the output files' names begin with.")
@click.option("-overwrite", "--overwrite", is_flag=True, help="Replace output files that exist.")
@click.option("-newDat", "--newDat", "new_dat", is_flag=True, help="Write OUT.datp, with -10 log10(PEP) as the scores.")
@click.option(
    "-rankdelta", "--rankdelta", type=float, default=-1, metavar="N", help="Take ranks less than N behind the first."
)
@click.option("-rt", "--rt", is_flag=True, help="Use retention times.")
@click.option("-xml", "--xml", is_flag=True, help="Write OUT.xml, as Percolator does.")
@click.option("-features", "--features", is_flag=True, help="Write OUT.features.txt, as Percolator input.")
@click.option("-chargefeature", "--chargefeature", is_flag=True, help="One feature for the charge, not one for each.")
@click.option("-highcharge", "--highcharge", is_flag=True, help="Match fragments of charges up to 5.")
@click.option("-nofilter", "--nofilter", is_flag=True, help="Keep spectra of 15 peaks or fewer.")
@click.option("-validate", "--validate", type=click.Path(path_type=Path), metavar="FILE", help="The true sequences.")
@click.option(
    "--mascot-data",
    type=click.Path(path_type=Path),
    envvar="PERCOGRID_MASCOT_DATA",
    show_envvar=True,
    metavar="DIR",
    help="Mascot's data folder, in which job numbers are looked up.",
)
@click.option(
    "--decoy-pattern", metavar="TEXT", help="The decoys' mark in a concatenated database. Detected if not given."
)
@click.option("--preset", type=click.Choice(get_args(Preset)), default="sensitive", show_default=True)
@stand_in_strict_option
@guarded
def mascot(**options: Any) -> None:
    """Rescore a Mascot search, and write OUT.tab.txt, OUT_decoy.tab.txt and OUT.log.txt."""
    from percogrid import api
    from percogrid.cli.pout import emit, mark_files, scratch_folder
    from percogrid.engine.formats.searches.detect import open_search
    from percogrid.engine.formats.searches.mascot.reader import MascotReader
    from percogrid.writing.destinations import check_destinations

    target = _located(options["target"], options["mascot_data"])
    decoy = _located(options["decoy"] or options["target"], options["mascot_data"])
    paths = _output_paths(options)
    check_destinations(paths.values(), [target, decoy], options["overwrite"])
    if not isinstance(open_search(target), MascotReader):
        raise InputError.at(target, "is not a Mascot result file; use `percogrid run` for other engines")
    truth = _true_sequences(options["validate"]) if options["validate"] else None
    settings = _settings(options)

    with scratch_folder() as scratch:
        with progress_display(quiet=False) as show:
            result = single_result(api.run(target, scratch, decoy=decoy, settings=settings, on_progress=show))
        result.verdict.require(options["strict"], "give --no-strict, or set PERCOGRID_STRICT=0")
        mark_files([path for kind, path in paths.items() if kind != "log"], result.verdict)
        _write_tables(result, paths)
        if "features" in paths:
            from percogrid import tools

            tools.convert(target, paths["features"], decoy=decoy, settings=settings, overwrite=True)
        if "new_dat" in paths:
            emit(paths["new_dat"], _rescored_dat(result, target, has_decoy_file=not target.samefile(decoy)))
        report = list(_report(result, truth))
    emit(paths["log"], [f"percogrid {VERSION}", f"Target: {target}", f"Decoy: {decoy}", *report])
    click.echo("\n".join([*report, f"Wrote {', '.join(map(str, paths.values()))}"]))


def _output_paths(options: dict[str, Any]) -> dict[str, Path]:
    """The files that are to be written, by their kind."""
    endings = _ENDINGS | {flag: ending for flag, ending in _ENDINGS_BY_FLAG.items() if options[flag]}
    return {kind: Path(options["out"] + ending) for kind, ending in endings.items()}


def _located(name: str, data: Path | None) -> Path:
    """The file that a path or a job number stands for.

    Mascot keeps job 1234 as F001234.dat, in a folder named after the day.
    """
    if Path(name).is_file():
        return Path(name)
    if not name.isdecimal():
        raise UsageError(f"{name}: does not exist")
    if data is None:
        raise UsageError(f"to find job {name}, give Mascot's data folder by --mascot-data or PERCOGRID_MASCOT_DATA")
    file = f"F{int(name):06}.dat"
    found = [path for pattern in (file, f"*/{file}", f"*/{file}.gz") for path in sorted(data.glob(pattern))]
    if len({path.parent for path in found}) != 1:
        held = "several files" if found else "no file"
        raise UsageError(f"{data}: holds {held} {file}, for job {name}; give its path")
    return found[0]


def _settings(options: dict[str, Any]) -> Settings:
    if options["rt"] and options["preset"] == "classic":
        raise UsageError("-rt needs --preset sensitive")
    defaults = ReadSettings()
    reading = ReadSettings(
        rank_delta=options["rankdelta"] if options["rankdelta"] > 0 else None,
        min_peaks=0 if options["nofilter"] else defaults.min_peaks,
        charge_flags=not options["chargefeature"],
        fragment_charge=_HIGHEST_FRAGMENT_CHARGE if options["highcharge"] else defaults.fragment_charge,
    )
    return Settings(
        preset=options["preset"],
        decoy_pattern=options["decoy_pattern"],
        strict=options["strict"],
        retention=options["rt"],
        reading=reading,
        proteins=None,
    )


def _write_tables(result: Result, paths: dict[str, Path]) -> None:
    """Write the PSMs in Percolator's formats, with the q-values and PEPs of the result."""
    from percogrid.cli.pout import PercolatorOutput, best_first, emit

    output = PercolatorOutput(
        matches={"psms": best_first(result.psms()), "peptides": best_first(result.peptides())},
        pi0={"psms": 1, "peptides": 1},  # targets and decoys have competed
    )
    emit(paths["targets"], output.lines("psms", is_decoy=False))
    emit(paths["decoys"], output.lines("psms", is_decoy=True))
    if "xml" in paths:
        emit(paths["xml"], output.xml_lines(f"percogrid version {VERSION}", with_decoys=False, verdict=result.verdict))


def _rescored_dat(result: Result, target: Path, has_decoy_file: bool) -> Iterator[str]:
    """The lines of the target's file, with scores that follow from the PEPs."""
    from percogrid.engine.formats.searches.mascot.rewrite import rewritten_lines
    from percogrid.engine.formats.searches.mascot.sections import read_pieces

    has_decoy_sections = any(piece.section == "decoy_peptides" for piece in read_pieces(target))
    peps = {}
    for row in result.rows("psms"):
        if row["is_decoy"] and has_decoy_file:
            continue
        section_prefix = "decoy_" if row["is_decoy"] and has_decoy_sections else ""
        query, rank = map(int, re.findall(r"\d+", row["psm_id"]))
        peps[section_prefix, query, rank] = row["pep"]
    return rewritten_lines(target, peps)


def _true_sequences(path: Path) -> str:
    """The sequences of a FASTA, or of a file with one on each line, parted by spaces and with L for I."""
    from percogrid.engine.formats.tables.fasta import read_fasta
    from percogrid.engine.formats.text.lines import read_lines

    sequences = [line.strip().upper() for _, line in read_lines(path)]
    if any(line.startswith(">") for line in sequences):
        sequences = [protein.sequence for protein in read_fasta(path, [])]
    if not any(sequences):
        raise InputError.at(path, "holds no sequence")
    return " ".join(sequences).replace("I", "L")


def _report(result: Result, truth: str | None) -> Iterator[str]:
    """The verdict, the counts and the warnings, for the log and the terminal."""
    from percogrid.engine.naming.peptides import parse

    summary = result.summary
    yield from result.verdict.lines
    yield f"PSMs read: {summary['psms_read']:,}"
    counts = {f"{LEVEL_NAMES[level]}, rescored": accepted for level, accepted in summary["counts"].items()}
    counts |= {f"PSMs, by {name}": baseline["accepted"] for name, baseline in summary["psms"]["baselines"].items()}
    for name, accepted in counts.items():
        yield f"{name}: {accepted['0.01']:,} at q <= 0.01, {accepted['0.05']:,} at q <= 0.05"
    if truth:
        for q in (0.01, 0.05):
            peptides = result.psms(q)["peptide"].to_pylist()
            wrong = sum(parse(peptide)[0].replace("I", "L") not in truth for peptide in peptides)
            yield f"Validation at q <= {q}: {wrong:,} of {len(peptides):,} PSMs are not in the true sequences"
    yield from warning_lines({result.name: result.findings})
