"""`percogrid mascot`: Mascot Percolator's own command line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, get_args

import click

from percogrid.cli.closing import LEVELS, single_result
from percogrid.cli.errors import guarded
from percogrid.cli.options import stand_in_strict_option
from percogrid.cli.progress import progress_display
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.settings import Preset, ReadSettings, Settings
from percogrid.engine.study.wording import warning_lines
from percogrid.engine.version import VERSION

if TYPE_CHECKING:
    from percogrid.results import Result

_HIGHEST_FRAGMENT_CHARGE = 5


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
    from percogrid import api, tools
    from percogrid.cli.pout import PercolatorOutput, emit, mark_files
    from percogrid.engine.formats.searches.detect import open_search
    from percogrid.engine.formats.searches.mascot.reader import MascotReader
    from percogrid.writing.destinations import check_destinations

    target, decoy = (
        _located(name, options["mascot_data"]) for name in (options["target"], options["decoy"] or options["target"])
    )
    wanted = {".features.txt": "features", ".xml": "xml", ".datp": "new_dat"}
    endings = [".tab.txt", "_decoy.tab.txt", ".log.txt", *(ending for ending, flag in wanted.items() if options[flag])]
    paths = {ending: Path(options["out"] + ending) for ending in endings}
    check_destinations(paths.values(), [target, decoy], options["overwrite"])
    if not isinstance(open_search(target), MascotReader):
        raise InputError.at(target, "is not a Mascot result file; use `percogrid run` for other engines")
    truth = _true_sequences(options["validate"]) if options["validate"] else None
    settings = _settings(options)

    with TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch:
        with progress_display(quiet=False) as show:
            result = single_result(api.run(target, scratch, decoy=decoy, settings=settings, on_progress=show))
        result.verdict.require(options["strict"], "give --no-strict, or set PERCOGRID_STRICT=0")
        mark_files([path for ending, path in paths.items() if ending != ".log.txt"], result.verdict)
        output = PercolatorOutput.of_matches(result)
        emit(paths[".tab.txt"], output.lines("psms", is_decoy=False))
        emit(paths["_decoy.tab.txt"], output.lines("psms", is_decoy=True))
        if options["xml"]:
            emit(
                paths[".xml"],
                output.xml_lines(f"percogrid version {VERSION}", with_decoys=False, verdict=result.verdict),
            )
        if options["features"]:
            tools.convert(target, paths[".features.txt"], decoy=decoy, settings=settings, overwrite=True)
        if options["new_dat"]:
            emit(paths[".datp"], _rewritten(result, target, is_pair=not target.samefile(decoy)))
        log = [f"percogrid {VERSION}", f"Target: {target}", f"Decoy: {decoy}", *_log(result, truth)]
        emit(paths[".log.txt"], log)
    click.echo("\n".join([*log[3:], f"Wrote {', '.join(map(str, paths.values()))}"]))


def _located(name: str, data: Path | None) -> Path:
    """Mascot keeps job 1234 as F001234.dat, in a folder named after the day."""
    if Path(name).is_file():
        return Path(name)
    if not name.isdecimal():
        raise UsageError(f"{name}: does not exist")
    if data is None:
        raise UsageError(f"to find job {name}, give Mascot's data folder by --mascot-data or PERCOGRID_MASCOT_DATA")
    file = f"F{int(name):06}.dat"
    found = [path for pattern in (file, f"*/{file}", f"*/{file}.gz") for path in sorted(data.glob(pattern))]
    if len({path.parent for path in found}) != 1:
        raise UsageError(
            f"{data}: holds {'several files' if found else 'no file'} {file}, for job {name}; give its path"
        )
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
    own = {name: options[name] for name in ("preset", "decoy_pattern", "strict")}
    return Settings(**own, retention=options["rt"], reading=reading, proteins=None)


def _rewritten(result: Result, target: Path, is_pair: bool) -> Iterator[str]:
    from percogrid.engine.formats.searches.mascot.rewrite import rewritten_lines
    from percogrid.engine.formats.searches.mascot.sections import read_pieces

    is_integrated = any(piece.section == "decoy_peptides" for piece in read_pieces(target))
    peps = {}
    for row in result.rows("psms"):
        query, rank = map(int, re.findall(r"\d+", row["psm_id"]))
        if not (is_pair and row["is_decoy"]):
            peps["decoy_" if row["is_decoy"] and is_integrated else "", query, rank] = row["pep"]
    return rewritten_lines(target, peps)


def _true_sequences(path: Path) -> str:
    """FASTA, or bare sequences a line each."""
    from percogrid.engine.formats.text.lines import read_lines

    lines = [line.strip() for _, line in read_lines(path)]
    joint = "" if any(line.startswith(">") for line in lines) else " "
    text = joint.join(" " if line.startswith(">") else line for line in lines).upper().replace("I", "L")
    if not (text).strip():
        raise InputError.at(path, "holds no sequence")
    return text


def _log(result: Result, truth: str | None) -> Iterator[str]:
    from percogrid.engine.naming.peptides import parse

    yield from result.verdict.lines
    yield f"PSMs read: {result.summary['psms_read']:,}"
    counts = {f"{LEVELS[level]}, rescored": accepted for level, accepted in result.summary["counts"].items()}
    counts |= {f"PSMs, by {name}": found["accepted"] for name, found in result.summary["psms"]["baselines"].items()}
    for name, accepted in counts.items():
        yield f"{name}: {accepted['0.01']:,} at q <= 0.01, {accepted['0.05']:,} at q <= 0.05"
    for q in (0.01, 0.05) if truth else ():
        peptides = result.psms(q)["peptide"].to_pylist()
        wrong = sum(parse(peptide)[0].replace("I", "L") not in (truth or "") for peptide in peptides)
        yield f"Validation at q <= {q}: {wrong:,} of {len(peptides):,} PSMs are not in the true sequences"
    yield from warning_lines({result.name: result.findings})
