"""The public tables of measured retention times. docs/predictions.md credits them."""

from __future__ import annotations

import csv
import gzip
import re
from collections import defaultdict
from pathlib import Path
from statistics import median

from percogrid.engine.prediction.tokens import MODIFICATIONS

# All are reversed phase. hilic.csv.gz is left for testing a column that the network does not know.
TABLES = ("human_library", "modified", "proteometools_mixed", "proteometools_small")

_TAGS = {modification.name: f"[{modification.masses[0]:+.4f}]" for modification in MODIFICATIONS}


def read_table(data: Path, name: str) -> dict[str, float]:
    """Each peptide in ProForma, with its median time."""
    times = defaultdict(list)
    with gzip.open(data / "retention" / f"{name}.csv.gz", "rt", newline="") as handle:
        for row in csv.DictReader(handle):
            if "seq" in row:
                peptide = _with_listed(row["seq"], row["modifications"])
                time = row["tr"]
            elif "Modified Sequence" in row:
                peptide = row["Modified Sequence"].strip("_").replace("(ox)", _TAGS["Oxidation"])
                time = row["Retention time"]
            else:
                peptide = row["sequence"]
                time = row["retention time"]
            # All samples were alkylated, which the tables take for granted.
            times[re.sub(r"C(?![^\[]*\])(?!\[)", f"C{_TAGS['Carbamidomethyl']}", peptide)].append(float(time))
    return {peptide: median(values) for peptide, values in times.items()}


def _with_listed(sequence: str, modifications: str) -> str:
    """Modifications are listed as `site|name|site|name`, with 0 for the N-terminus."""
    sites = ["", *sequence]
    fields = modifications.split("|")
    for site, name in zip(fields[::2], fields[1::2], strict=False):
        sites[int(site)] += _TAGS[name.strip()] + ("-" if site == "0" else "")
    return "".join(sites)
