"""From peptides to Percolator's list of proteins, picked or by Fido."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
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


def check_protein_flags(options: Options, log: Log) -> None:
    if options["fido_protein"] and options["picked_protein"]:
        log.note("-f (--picked-protein) changes nothing beside -A (--fido-protein).")
    elif not options["fido_protein"] and not options["picked_protein"]:
        if options["results_proteins"] or options["decoy_results_proteins"]:
            log.note("-l and -L write nothing without -f (--picked-protein) or -A (--fido-protein).")
    elif options["picked_protein"] not in (None, "auto"):
        if _enzyme(options) not in ENZYMES:
            raise UsageError(f"-z (--protein-enzyme) must be one of {', '.join(ENZYMES)}, not {_enzyme(options)!r}")
        if not (options["no_terminate"] or Path(options["picked_protein"]).exists()):
            raise UsageError(f"{options['picked_protein']}: does not exist; give -f the FASTA, or auto")


def _enzyme(options: Options) -> str:
    return str(options["protein_enzyme"] or "trypsin").lower()


@dataclass(frozen=True)
class ProteinLists:
    psms: pa.Table
    peptides: pa.Table  # from the best
    marks: Sequence[DecoyMark]
    options: Options
    log: Log

    @cached_property
    def _scored(self) -> list[ScoredPeptide]:
        columns = [peptide_names(self.peptides), *self.peptides.select(["proteins", "is_decoy", "score"]).columns]
        return [ScoredPeptide(*row) for row in zip(*(column.to_pylist() for column in columns), strict=True)]

    def of_fido(self, groups: pa.Table) -> list[ProteinEntry]:
        """A row for each protein of percogrid's own table."""
        peptides = defaultdict(list)
        for peptide in self._scored:
            for name in peptide.proteins:
                peptides[name, peptide.is_decoy].append(peptide.name)
        rows = [{**row, "q_value": row.get("q_value_empirical", row["q_value"])} for row in groups.to_pylist()]
        rows.sort(key=lambda row: (row["q_value"], row["pep"]))
        entries = [
            ProteinEntry(
                name,
                number,
                row["is_decoy"],
                row["q_value"],
                row["q_value_estimated"],
                row["pep"],
                peptides.get((name, row["is_decoy"]), []),
            )
            for number, row in enumerate(rows)
            for name in row["proteins"]
        ]
        names = [entry.name for entry in entries]
        return self._with_counts(entries, names, set(names))

    def picked(self) -> list[ProteinEntry]:
        duplicates, fragments = (self.options[f"protein_report_{kind}"] for kind in ("duplicates", "fragments"))
        groups = group_proteins(self._scored, self._containers(), duplicates, fragments)
        winners = pick_groups(groups, partial(unmarked, marks=self.marks))
        if len(winners) == len(groups) and len({group.is_decoy for group in groups}) > 1:
            self.log.warn("no protein was found together with its own decoy. If -P does not name their mark, give it.")
        scores = np.array([g.score for g in winners])
        is_decoy = np.array([g.is_decoy for g in winners], np.bool_)
        q, peps, _ = Estimator("spline").estimate(scores, is_decoy)
        estimated = np.cumsum(peps) / np.arange(1, len(peps) + 1)
        entries = [
            ProteinEntry(_listed(group), group.number, group.is_decoy, q[at], estimated[at], peps[at], group.peptides)
            for at, group in enumerate(winners)
        ]
        return self._with_counts(entries, [group.leader for group in winners], {group.leader for group in groups})

    def _containers(self) -> dict[str, Container]:
        if self.options["picked_protein"] in (None, "auto") or not self._scored:
            return {}
        path = Path(self.options["picked_protein"])
        findings: list[Finding] = []
        try:
            database = {protein.accession: protein.sequence for protein in read_fasta(path, findings)}
        except InputError as error:
            if not self.options["no_terminate"]:
                raise
            self.log.warn(f"{error}. Proteins are not grouped.")
            return {}
        wanted = {name for peptide in self._scored for name in peptide.proteins}
        if wanted.isdisjoint(database):
            message = f"{path}: has none of the input's proteins, so they are not grouped."
            findings.append(warning("fasta-mismatch", message))
        self.log.findings(findings)
        spelled = self.peptides["peptide"].to_pylist()
        flanked = [(flanks_of(text)[0], parse(text)[0], flanks_of(text)[1]) for text in spelled]
        digest = Digest.explaining(flanked, _enzyme(self.options))
        kinds: tuple[dict[str, str], dict[str, str]] = {}, {}  # apart, lest a decoy's peptides count for a target
        for name, is_decoy in zip(database, is_marked(pa.array(list(database)), self.marks).tolist(), strict=True):
            kinds[is_decoy][name] = database[name]
        targets = kinds[0]
        decoys = kinds[1] or self._reversed(kinds[0], wanted)
        return find_containers(targets, wanted, digest) | find_containers(decoys, wanted, digest)

    def _reversed(self, targets: dict[str, str], wanted: set[str]) -> dict[str, str]:
        """Decoys must be grouped as targets are, so a FASTA without them gets some, named as the input's are."""
        for name in sorted(wanted - targets.keys()):
            twin = unmarked(name, self.marks)
            if twin in targets and twin in name:
                before, _, after = name.partition(twin)
                return {f"{before}{own}{after}": sequence[::-1] for own, sequence in targets.items()}
        return {}

    def _with_counts(self, entries: list[ProteinEntry], keys: list[str], listed: Collection[str]) -> list[ProteinEntry]:
        q = self.options["spectral_counting_fdr"]
        if not q:
            return entries
        passing = self.psms.filter(pc.less(self.psms["q_value"], q))
        psms = Counter(zip(peptide_names(passing).to_pylist(), passing["is_decoy"].to_pylist(), strict=True))
        unique, everything = spectral_counts(self._scored, psms, listed)
        pairs = zip(entries, keys, strict=True)
        return [replace(entry, spectral_counts=(unique[key], everything[key])) for entry, key in pairs]


def _listed(group: Group) -> str:
    if len(group.members) == 1:
        return group.leader
    return ",".join(name.replace(",", ";") for name in sorted(group.members))
