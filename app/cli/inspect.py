"""`percogrid inspect`: how each file is understood."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterator
from typing import Any

import click

from percogrid.cli import options as shared
from percogrid.cli.errors import guarded
from percogrid.engine.settings import ReadSettings, Settings
from percogrid.engine.statuses import FAILED, WRONG_USAGE

_WIDTH = 110
_PROTEINS_SHOWN = 2


@click.command(short_help="Show how search results are understood.")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@shared.reading_options
@shared.decoy_options
@click.option("--ignore-feature", "ignore_features", multiple=True, metavar="NAME", help="As for `run`.")
@click.option("--rows", type=click.IntRange(0), default=5, show_default=True, metavar="N", help="Parsed rows to show.")
@click.option("--json", "as_json", is_flag=True, help="Print what `percogrid.inspect` gives.")
@guarded
def inspect(as_json: bool, **options: Any) -> int:
    """Show each file's format and counts, how its spectra, decoys and proteins are told, and its features.

    Nothing is written.
    """
    from percogrid import inspection

    files = inspection.inspect(
        settings=shared.take(Settings, options, reading=shared.take(ReadSettings, options)), **options
    )
    if as_json:
        click.echo(json.dumps(files, indent=1))
    for file in () if as_json else files:
        if "error" in file:
            click.echo(f"{'Passed over' if file['is_stray'] else 'Error:'} {file['error']}\n", err=True)
        else:
            click.echo("\n".join([file["path"], *_lines(file), ""]))
    if all("error" in file for file in files):
        return WRONG_USAGE
    return FAILED if any("error" in file and not file["is_stray"] for file in files) else 0


def _lines(file: dict[str, Any]) -> Iterator[str]:
    mark = file["decoy_mark"]
    dropped = "".join(f"; {n:,} left out: {why}" for why, n in file["dropped"].items())
    kind = "separate target and decoy searches" if file["is_separate_search"] else "one search of targets and decoys"
    facts = [
        ("Format", file["format"]),
        ("Engine", file["engine"] or "not named in the file"),
        *[("Runs", f"{len(file['runs']):,} spectrum files: {', '.join(file['runs'])}")] * (len(file["runs"]) > 1),
        ("Rows", f"{file['rows_read']:,} read{dropped}"),
        (
            "Matches",
            f"{file['psms'] - file['decoys']:,} targets and {file['decoys']:,} decoys"
            + f", from {kind}" * bool(file["decoys"]),
        ),
        ("Spectra", f"{file['spectra']:,}; one spectrum is {file['spectrum_is']}"),
        (
            "Decoys",
            f"told by {file['decoys_told_by']}; "
            + (
                f"their proteins carry the {mark['place']} {mark['text']!r}"
                if mark
                else "no mark was found in the proteins"
            ),
        ),
        ("Proteins", "accessions, as shown below" if file["has_proteins"] else "none that are real"),
        ("Features", ", ".join(file["features"])),
        ("Left out", ", ".join(f"{name} ({why})" for name, why in file["left_out"].items()) or "none"),
        *(("Adjusted", text) for text in file["adjustments"]),
        *(("Not trusted", text) for text in file["doubts"]),
        *(("Warning", text) for text in file["warnings"]),
    ]
    for name, text in facts:
        yield textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<13}", subsequent_indent=" " * 15)
    table = [["Spectrum", "Charge", "Label", "Peptide", "Proteins"], *map(_cells, file["rows"])]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table if file["rows"] else ():
        yield "    " + "  ".join(map(str.ljust, cells, widths)).rstrip()


def _cells(row: dict[str, Any]) -> list[str]:
    more = len(row["proteins"]) - _PROTEINS_SHOWN
    proteins = " ".join(row["proteins"][:_PROTEINS_SHOWN]) + f" and {more} more" * (more > 0)
    spectrum = row["spectrum_id"] or (row["psm_id"] if row["scan"] is None else row["scan"])
    cells = [spectrum, row["charge"] or "?", "decoy" if row["is_decoy"] else "target", row["proforma"], proteins]
    return ["".join(letter if letter.isprintable() else " " for letter in str(cell)) for cell in cells]
