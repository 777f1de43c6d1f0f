"""`percogrid inspect`: how each file is understood."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterator
from typing import Any

import click

from percogrid.cli import options as shared
from percogrid.cli.errors import guarded
from percogrid.engine.statuses import DONE, FAILED, WRONG_USAGE

_WIDTH = 110
_PROTEINS_SHOWN = 2


@click.command(short_help="Show how search results are understood.")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@shared.reading_options
@shared.named_options("decoy_ratio", "ignore_features")
@click.option("--rows", type=click.IntRange(0), default=5, show_default=True, metavar="N", help="Parsed rows to show.")
@click.option("--json", "as_json", is_flag=True, help="Print what `percogrid.inspect` gives.")
@guarded
def inspect(as_json: bool, **options: Any) -> int:
    """Show each file's format and counts, how its spectra, decoys and proteins are told, and its features.

    Nothing is written.
    """
    from percogrid import inspection

    settings = shared.take_settings(options)
    files = inspection.inspect(settings=settings, **options)
    if as_json:
        click.echo(json.dumps(files, indent=1))
    else:
        for file in files:
            _print_file(file)
    if all("error" in file for file in files):
        return WRONG_USAGE
    return FAILED if any("error" in file and not file["is_stray"] for file in files) else DONE


def _print_file(file: dict[str, Any]) -> None:
    if "error" in file:
        click.echo(f"{'Passed over' if file['is_stray'] else 'Error:'} {file['error']}\n", err=True)
        return
    click.echo(file["path"])
    for name, text in _facts(file):
        click.echo(textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<13}", subsequent_indent=" " * 15))
    if file["rows"]:
        table = [["Spectrum", "Charge", "Label", "Peptide", "Proteins"], *map(_cells, file["rows"])]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for cells in table:
            click.echo("    " + "  ".join(map(str.ljust, cells, widths)).rstrip())
    click.echo()


def _facts(file: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What was understood of a file, as headings with their texts."""
    yield "Format", file["format"]
    yield "Engine", file["engine"] or "not named in the file"
    if len(file["runs"]) > 1:
        yield "Runs", f"{len(file['runs']):,} spectrum files: {', '.join(file['runs'])}"
    dropped = "".join(f"; {count:,} left out: {why}" for why, count in file["dropped"].items())
    yield "Rows", f"{file['rows_read']:,} read{dropped}"

    matches = f"{file['psms'] - file['decoys']:,} targets and {file['decoys']:,} decoys"
    if file["decoys"] and file["is_separate_search"]:
        matches += ", from separate target and decoy searches"
    elif file["decoys"]:
        matches += ", from one search of targets and decoys"
    yield "Matches", matches
    yield "Spectra", f"{file['spectra']:,}; one spectrum is {file['spectrum_is']}"

    mark = file["decoy_mark"]
    marked = (
        f"their proteins carry the {mark['place']} {mark['text']!r}" if mark else "no mark was found in the proteins"
    )
    yield "Decoys", f"told by {file['decoys_told_by']}; {marked}"
    yield "Proteins", "accessions, as shown below" if file["has_proteins"] else "none that are real"
    yield "Features", ", ".join(file["features"])
    yield "Left out", ", ".join(f"{name} ({why})" for name, why in file["left_out"].items()) or "none"
    for heading, key in (("Adjusted", "adjustments"), ("Not trusted", "doubts"), ("Warning", "warnings")):
        for text in file[key]:
            yield heading, text


def _cells(row: dict[str, Any]) -> list[str]:
    more = len(row["proteins"]) - _PROTEINS_SHOWN
    proteins = " ".join(row["proteins"][:_PROTEINS_SHOWN])
    if more > 0:
        proteins += f" and {more} more"
    spectrum = row["spectrum_id"] or (row["psm_id"] if row["scan"] is None else row["scan"])
    cells = [spectrum, row["charge"] or "?", "decoy" if row["is_decoy"] else "target", row["proforma"], proteins]
    return ["".join(letter if letter.isprintable() else " " for letter in str(cell)) for cell in cells]
