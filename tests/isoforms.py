"""A simulated search of phosphopeptides against a database with isoforms, whose true genes and sites are known."""

import numpy as np
import pyarrow.parquet as pq

import percogrid
from support import write_rows

_RESIDUES = list("ADEFGHLNQVW")
_PHOSPHO = "[79.966331]"
HEADER = ["SpecId", "Label", "ScanNr", "Xcorr", "Noise", "Peptide", "Proteins"]


QUICK = percogrid.Settings(
    preset="classic",
    iterations=2,
    leak_guard=False,
    proteins=percogrid.ProteinSettings(alpha=0.1, beta=0.01, gamma=0.5),
)


def rows_of(result, table):
    return pq.read_table(result.path / f"{table}.parquet").to_pylist()


def accepted(result, table, q=0.01):
    return [row for row in rows_of(result, table) if row["q_value"] <= q and not row["is_decoy"]]


def search(folder, runs, **options):
    return percogrid.run(runs, folder, name="x", **{"settings": QUICK, **options}).datasets["x"]


def spelled(peptide, offsets=()):
    """A peptide with a phosphate on each of some residues, which are counted from 0."""
    return "".join(residue + _PHOSPHO * (at in offsets) for at, residue in enumerate(peptide))


def decoy_of(peptide):
    return peptide[-2::-1] + peptide[-1]


def write_fasta(path, proteins):
    """`proteins` has the sequence of each header."""
    path.write_text("".join(f">{header}\n{sequence}\n" for header, sequence in proteins.items()))
    return path


class Isoforms:
    """Each gene has some peptides, and up to three isoforms that lack a few of them."""

    def __init__(self, seed, genes=3000):
        self.rng = rng = np.random.default_rng(seed)
        self.isoforms = {}  # the peptides of each accession
        self.gene_of = {}
        self.parents = {}  # the accessions of each peptide
        for gene in range(genes):
            peptides = [self._peptide() for _ in range(rng.integers(4, 12))]
            for number in range(rng.integers(1, 4)):
                accession = f"NP_{gene:05}{number}.1"
                self.gene_of[accession] = f"G{gene}"
                self.isoforms[accession] = [peptide for peptide in peptides if rng.random() < 0.8] or peptides
                for peptide in self.isoforms[accession]:
                    self.parents.setdefault(peptide, []).append(accession)
        self.present = {f"G{gene}" for gene in np.flatnonzero(rng.random(genes) < 0.4)}
        self.peptides = list(self.parents)
        self.true = [peptide for peptide in self.peptides if self.gene_of[self.parents[peptide][0]] in self.present]
        amounts = rng.lognormal(0, 1.5, genes)[
            [int(self.gene_of[self.parents[peptide][0]][1:]) for peptide in self.true]
        ]
        self._chances = amounts / amounts.sum()
        # Tyrosine is rarely phosphorylated, but a wrong match picks it as often as serine or threonine.
        chosen = rng.choice(list("STY"), len(self.true), p=[0.7, 0.2, 0.1])
        self.true_offsets = {peptide: peptide.index(on) for peptide, on in zip(self.true, chosen, strict=True)}

    def _peptide(self):
        body = [*"STY", *self.rng.choice(_RESIDUES, self.rng.integers(6, 12))]
        return "".join(self.rng.permutation(body)) + "K"

    def write_fasta(self, path, with_decoys, with_genes=True):
        proteins = {}
        for accession, peptides in self.isoforms.items():
            tag = f" GN={self.gene_of[accession]}" if with_genes else ""
            proteins[accession + tag] = "".join(peptides)
            if with_decoys:
                proteins[f"decoy_{accession}"] = "".join(map(decoy_of, peptides))
        return write_fasta(path, proteins)

    def write_run(self, path, spectra=20_000):
        """A concatenated search. Wrong targets and decoys are drawn alike."""
        rng = self.rng
        rows = [HEADER]
        sources = rng.choice(len(self.true), spectra, p=self._chances)
        for scan in range(1, spectra + 1):
            is_right = rng.random() < 0.45
            is_decoy = not is_right and rng.random() < 0.5
            peptide = self.true[sources[scan - 1]] if is_right else self.peptides[rng.integers(len(self.peptides))]
            proteins = ["decoy_" * is_decoy + accession for accession in self.parents[peptide]]
            sequence = decoy_of(peptide) if is_decoy else peptide
            offset = self.true_offsets[peptide] if is_right else sequence.index("STY"[rng.integers(3)])
            text = spelled(sequence, [offset] if rng.random() < 0.8 else [])
            features = [f"{rng.normal(3.8 * is_right):.4f}", f"{rng.normal():.4f}"]
            rows.append([f"s{scan}", "-1" if is_decoy else "1", str(scan), *features, f"K.{text}.A", *proteins])
        return write_rows(path, rows)

    def write_gene_map(self, path):
        return write_rows(path, [["protein", "gene"], *map(list, self.gene_of.items())])

    def is_true_site(self, accession, position):
        start = 0
        for peptide in self.isoforms[accession]:
            if position <= start + len(peptide):
                return self.true_offsets.get(peptide) == position - start - 1
            start += len(peptide)
        raise AssertionError(f"{accession} has no position {position}")
