"""From peptides to Percolator's list of proteins, picked or by Fido."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.percolator.flags import Options
from percogrid.cli.percolator.levels import peptide_names
from percogrid.cli.percolator.log import Log
from percogrid.engine.confidence.as_percolator import Estimator
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.fasta import read_fasta
from percogrid.engine.formats.writers.pout import ProteinEntry, flanks_of
from percogrid.engine.naming.decoys import DecoyMark, is_marked, unmarked
from percogrid.engine.naming.peptides import parse
from percogrid.engine.proteins.estimates.best_peptide import (
    Group,
    ScoredPeptide,
    group_proteins,
    pick_groups,
    spectral_counts,
)
from percogrid.engine.proteins.estimates.contained import ENZYMES, Container, Digest, find_containers


def wants_proteins(options: Options) -> bool:
    return bool(options["fido_protein"] or options["picked_protein"])


def check_protein_flags(options: Options, log: Log) -> None:
    """Note the protein flags that have no effect, and refuse an unknown enzyme or a missing FASTA."""
    fasta = _fasta(options)
    if not wants_proteins(options):
        if options["results_proteins"] or options["decoy_results_proteins"]:
            log.note("-l and -L write nothing without -f (--picked-protein) or -A (--fido-protein).")
    elif options["fido_protein"]:
        if options["picked_protein"]:
            log.note("-f (--picked-protein) changes nothing beside -A (--fido-protein).")
    elif fasta:
        if _enzyme(options) not in ENZYMES:
            raise UsageError(f"-z (--protein-enzyme) must be one of {', '.join(ENZYMES)}, not {_enzyme(options)!r}")
        if not (options["no_terminate"] or fasta.exists()):
            raise UsageError(f"{fasta}: does not exist; give -f the FASTA, or auto")


def _fasta(options: Options) -> Path | None:
    name = options["picked_protein"]
    return Path(name) if name and name != "auto" else None


def _enzyme(options: Options) -> str:
    return str(options["protein_enzyme"] or "trypsin").lower()


@dataclass(frozen=True)
class ProteinLists:
    """The rows of Percolator's table of proteins, from its lists of PSMs and of peptides."""

    psms: pa.Table
    peptides: pa.Table  # from the best
    marks: Sequence[DecoyMark]
    options: Options
    log: Log

    @cached_property
    def _scored_peptides(self) -> list[ScoredPeptide]:
        columns = [peptide_names(self.peptides), *self.peptides.select(["proteins", "is_decoy", "score"]).columns]
        values = [column.to_pylist() for column in columns]
        return [ScoredPeptide(*row) for row in zip(*values, strict=True)]

    def of_fido(self, groups: pa.Table) -> list[ProteinEntry]:
        """A row for each protein of each group in percogrid's protein table."""
        peptides = defaultdict(list)
        for peptide in self._scored_peptides:
            for name in peptide.proteins:
                peptides[name, peptide.is_decoy].append(peptide.name)
        q_column = "q_value_empirical" if "q_value_empirical" in groups.column_names else "q_value"
        rows = sorted(groups.to_pylist(), key=lambda row: (row[q_column], row["pep"]))
        entries = [
            ProteinEntry(
                name=name,
                group=number,
                is_decoy=row["is_decoy"],
                q_value=row[q_column],
                q_value_estimated=row["q_value_estimated"],
                pep=row["pep"],
                peptides=peptides.get((name, row["is_decoy"]), []),
            )
            for number, row in enumerate(rows)
            for name in row["proteins"]
        ]
        names = [entry.name for entry in entries]
        return self._with_spectral_counts(entries, counted_as=names, listed=set(names))

    def picked(self) -> list[ProteinEntry]:
        """A row for each group that beats its twin among the targets or the decoys."""
        groups = group_proteins(
            self._scored_peptides,
            self._containers(),
            duplicates=self.options["protein_report_duplicates"],
            fragments=self.options["protein_report_fragments"],
        )
        winners = pick_groups(groups, partial(unmarked, marks=self.marks))
        has_both_labels = len({group.is_decoy for group in groups}) > 1
        if has_both_labels and len(winners) == len(groups):
            self.log.warn("no protein was found together with its own decoy. If -P does not name their mark, give it.")
        scores = np.array([group.score for group in winners])
        is_decoy = np.array([group.is_decoy for group in winners], np.bool_)
        q_values, peps, _ = Estimator("spline").estimate(scores, is_decoy)
        mean_peps = np.cumsum(peps) / np.arange(1, len(peps) + 1)
        entries = [
            ProteinEntry(
                name=_group_name(group),
                group=group.number,
                is_decoy=group.is_decoy,
                q_value=q_values[rank],
                q_value_estimated=mean_peps[rank],
                pep=peps[rank],
                peptides=group.peptides,
            )
            for rank, group in enumerate(winners)
        ]
        return self._with_spectral_counts(
            entries, counted_as=[group.leader for group in winners], listed={group.leader for group in groups}
        )

    def _containers(self) -> dict[str, Container]:
        """The protein that contains each duplicate or fragment in the FASTA of -f."""
        path = _fasta(self.options)
        if not (path and self._scored_peptides):
            return {}
        findings: list[Finding] = []
        try:
            sequences = {protein.accession: protein.sequence for protein in read_fasta(path, findings)}
        except InputError as error:
            if not self.options["no_terminate"]:
                raise
            self.log.warn(f"{error}. Proteins are not grouped.")
            return {}
        matched = {name for peptide in self._scored_peptides for name in peptide.proteins}
        if matched.isdisjoint(sequences):
            message = f"{path}: has none of the input's proteins, so they are not grouped."
            findings.append(warning("fasta-mismatch", message))
        self.log.findings(findings)

        # Targets and decoys are grouped apart, lest a decoy's peptides count for a target.
        is_decoy = is_marked(pa.array(list(sequences)), self.marks).tolist()
        decoys = {name: sequences[name] for name in compress(sequences, is_decoy)}
        targets = {name: sequence for name, sequence in sequences.items() if name not in decoys}
        decoys = decoys or self._reversed_decoys(targets, matched)
        digest = self._digest()
        return find_containers(targets, matched, digest) | find_containers(decoys, matched, digest)

    def _digest(self) -> Digest:
        """The digest that explains the peptides of the input."""
        flanked = []
        for peptide in self.peptides["peptide"].to_pylist():
            before, after = flanks_of(peptide)
            flanked.append((before, parse(peptide)[0], after))
        return Digest.explaining(flanked, _enzyme(self.options))

    def _reversed_decoys(self, targets: dict[str, str], matched: set[str]) -> dict[str, str]:
        """Decoys for a FASTA without any, named as those of the input are. They must be grouped as targets are."""
        for name in sorted(matched - targets.keys()):
            twin = unmarked(name, self.marks)
            if twin in targets and twin in name:
                prefix, _, suffix = name.partition(twin)
                return {f"{prefix}{target}{suffix}": sequence[::-1] for target, sequence in targets.items()}
        return {}

    def _with_spectral_counts(
        self, entries: list[ProteinEntry], counted_as: list[str], listed: Collection[str]
    ) -> list[ProteinEntry]:
        """The entries with their counts, if a flag asks for those.

        Each entry has the counts of its protein in `counted_as`. A unique peptide is in one `listed` protein.
        """
        threshold = self.options["spectral_counting_fdr"]
        if not threshold:
            return entries
        passing = self.psms.filter(pc.less(self.psms["q_value"], threshold))
        psm_counts = Counter(zip(peptide_names(passing).to_pylist(), passing["is_decoy"].to_pylist(), strict=True))
        unique, total = spectral_counts(self._scored_peptides, psm_counts, listed)
        return [
            replace(entry, spectral_counts=(unique[name], total[name]))
            for entry, name in zip(entries, counted_as, strict=True)
        ]


def _group_name(group: Group) -> str:
    """The accessions of a group, which Percolator parts by commas."""
    if len(group.members) == 1:
        return group.leader
    return ",".join(name.replace(",", ";") for name in sorted(group.members))
