"""Genes and sites for a study of `percogrid.simulate`, which has neither a database nor modifications."""

from collections import defaultdict

from support import read_rows, write_rows


def add_genes_and_sites(pins, fasta):
    """Oxidise the first methionine of each peptide, and write a FASTA with genes that has all target peptides."""
    peptides = defaultdict(set)
    for pin in pins:
        header, *rows = read_rows(pin)
        at = header.index("Peptide")
        for row in rows:
            if row[header.index("Label")] == "1":
                for accession in row[at + 1 :]:
                    peptides[accession].add(row[at][2:-2])
            row[at] = row[at].replace("M", "M[15.9949]", 1)
        write_rows(pin, [header, *rows])
    fasta.parent.mkdir(exist_ok=True)
    fasta.write_text("".join(f">{name} GN=g{name}\n{''.join(sorted(held))}\n" for name, held in peptides.items()))
