"""Protein databases in FASTA, and their digestion."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.text.lines import read_lines
from percogrid.engine.settings import EnzymeName

_PSI_NAMES = {
    **{"trypsin": "Trypsin", "trypsin/p": "Trypsin/P", "lys-c": "Lys-C", "lys-c/p": "Lys-C/P", "arg-c": "Arg-C"},
    **{"asp-n": "Asp-N", "glu-c": "glutamyl endopeptidase", "chymotrypsin": "Chymotrypsin", "pepsin": "PepsinA"},
}
_TAGS = re.compile(r"\s(?:OS|OX|GN|PE|SV)=.*")
_TAGGED_DESCRIPTION = re.compile(r"(?:\sdescription:|\[protein=|\\PName=)([^\[\]\\]*)")
# UniProt, Ensembl, NCBI, IPI, PEFF and WormBase by their tags; GENCODE and TAIR by their places.
_GENE = re.compile(
    r"\sGN=([^=]+?)(?=\s[A-Z]{2}=\d)"
    r"|(?:\sGN=|\sgene_symbol:|\[gene=|[\s|]Gene_Symbol=|\\GName=|\slocus=)((?:[^\s\];]|;(?=\d))+)"
    r"|^ENS[^|]*(?:\|[^|]*){4,5}\|([^|]+)\|\d+\|?(?:\s|$)|\| Symbols: ([^\s,|]+)"
)
_GENE_ID = re.compile(r"\sgene:(\S+?)(?:\.\d+)?(?:\s|$)")  # Ensembl's, for a gene that has no symbol
_ORGANISM = re.compile(r"\sOS=(.+?)(?=\s[A-Z]{2}=|$)")
_TAXON = re.compile(r"\sOX=(\d{1,9})\b")
# NCBI ends a header with the species. Other brackets, such as [ubiquinone] or [gene=X], are not a genus and a name.
_NCBI_SPECIES = re.compile(
    r"\[organism=([^\]]+)\]|\s\[((?:\[[A-Z][a-z]+\]|[A-Z][a-z]+|uncultured) (?:[^\[\]=]|\[[^\[\]]*\])+)\]$"
)


class Species(NamedTuple):
    name: str
    taxon: int | None = None  # NCBI's number


@dataclass(frozen=True)
class Protein:
    accession: str
    header: str
    sequence: str

    @property
    def description(self) -> str | None:
        """The header's words for people, without the accession and the tags of UniProt and Ensembl."""
        rest = self.header.removeprefix(self.accession)
        found = _TAGGED_DESCRIPTION.search(rest)
        return (found[1] if found else _TAGS.sub("", rest)).strip() or None

    @property
    def gene(self) -> str | None:
        found = _GENE.search(self.header) or _GENE_ID.search(self.header)
        return next(filter(None, found.groups()), None) if found else None

    @property
    def organism(self) -> str | None:
        found = _ORGANISM.search(self.header)
        return found[1] if found else None

    @property
    def species(self) -> Species | None:
        """The species by UniProt's tags or NCBI's brackets."""
        organism = self.organism
        if organism:
            taxon = _TAXON.search(self.header)
            return Species(organism, int(taxon[1]) if taxon else None)
        found = _NCBI_SPECIES.search(self.header) if "[" in self.header else None
        return Species(found[1] or found[2]) if found else None


def cleavage_sites(enzyme: EnzymeName) -> re.Pattern[str]:
    """A pattern that matches between the residues where the enzyme cuts."""
    from pyteomics.parser import psims_rules

    return re.compile("(?=K)" if enzyme == "lys-n" else psims_rules[_PSI_NAMES[enzyme]])


def read_fasta(path: Path, findings: list[Finding]) -> Iterator[Protein]:
    """The proteins of a FASTA file. Of one accession, the first is kept.

    Sequences come in upper case, without spaces, digits, gaps and stops.
    """
    seen: set[str] = set()
    repeats = 0
    for protein in _entries(path):
        if protein.accession in seen:
            repeats += 1
        else:
            seen.add(protein.accession)
            yield protein
    if not seen:
        raise InputError.at(
            path, "holds no protein; expected FASTA, in which each begins with a line of > and its name"
        )
    if repeats:
        message = f"{path.name}: {repeats:,} entries repeat an accession, and are left out."
        findings.append(warning("repeated-accessions", message))


def _entries(path: Path) -> Iterator[Protein]:
    header = None
    lines = list[str]()
    for number, raw in read_lines(path):
        line = raw.strip()
        if line.startswith(">"):
            if header:
                yield Protein(header.split()[0], header, "".join(lines))
            header = line[1:].strip()
            lines = []
            if not header:
                raise InputError.at(path, "the protein has no name", number)
        elif line and not line.startswith((";", "#")):
            residues = line if line.isalpha() else re.sub(r"[\s\d*.\-]", "", line)
            if header is None or not (residues.isascii() and (residues.isalpha() or not residues)):
                raise InputError.at(path, "is not FASTA: expected a line of > and a name, then one of residues", number)
            lines.append(residues.upper())
    if header:
        yield Protein(header.split()[0], header, "".join(lines))
