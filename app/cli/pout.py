"""Results in Percolator's files, for the two commands that stand in for other programs."""

from __future__ import annotations

import shlex
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.formats.writers import pout
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.disk import storage_errors
from percogrid.results import Result
from percogrid.writing.destinations import write_text

_MARK_ENDING = ".NOT-TRUSTED.txt"


def emit(path: Path | None, lines: Iterable[str]) -> None:
    """To standard output if there is no path."""
    if path:
        write_text(path, lines)
    else:
        sys.stdout.buffer.writelines(f"{line}\n".encode() for line in lines)
        sys.stdout.flush()


def mark_files(paths: Iterable[Path], verdict: Verdict) -> None:
    """Other programs read these files by name and by column, so the verdict on each goes into a file beside it.

    The mark of an earlier call goes, since the file that it was about is replaced.
    """
    for path in paths:
        if path.exists() and not path.is_file():  # a pipe or a device
            continue
        mark = path.with_name(f"{path.name}{_MARK_ENDING}")
        if verdict.is_sound:
            with storage_errors(mark):
                mark.unlink(missing_ok=True)
        else:
            write_text(mark, verdict.lines)


def best_first(table: pa.Table) -> pa.Table:
    """A table in parts is sorted only within each."""
    return table.sort_by([("score", "descending")])


def rows_of(table: pa.Table) -> Iterator[pout.Row]:
    return (row for batch in table.to_batches(10_000) for row in batch.to_pylist())


@dataclass
class PercolatorOutput:
    """The lines of Percolator's tables and XML."""

    matches: dict[str, pa.Table]  # "psms" and perhaps "peptides", each from the best
    pi0: dict[str, float]
    proteins: list[pout.ProteinEntry] | None = None
    fido: dict[str, float] = field(default_factory=dict)  # its parameters, if it gave the proteins
    separator: str = "\t"
    with_files: bool = False
    with_times: bool = False
    with_counts: bool = False

    @classmethod
    def of_matches(cls, result: Result) -> PercolatorOutput:
        """The PSMs and peptides of a result, with its own q-values and PEPs."""
        matches = {"psms": best_first(result.psms()), "peptides": best_first(result.peptides())}
        return cls(matches, {level: result.summary[level]["pi0"] or 1 for level in matches})

    @property
    def levels(self) -> list[str]:
        return [*self.matches, *["proteins"] * (self.proteins is not None)]

    def accepted(self, level: str, q: float) -> int:
        """Targets at or under a q-value. The proteins of one group count once."""
        if level == "proteins":
            return len({entry.group for entry in self.proteins or () if not entry.is_decoy and entry.q_value <= q})
        table = self.matches[level]
        return int(((to_numpy(table["q_value"]) <= q) & ~to_numpy(table["is_decoy"])).sum())

    def lines(self, level: str, is_decoy: bool) -> Iterator[str]:
        if level == "proteins":
            entries = (entry for entry in self.proteins or () if entry.is_decoy == is_decoy)
            return pout.protein_lines(entries, self.with_counts)
        columns = ["psm_id", "spectrum_file", "score", "q_value", "pep", "peptide", "proteins", "retention_time"]
        table = self.matches[level].select(columns).filter(pc.equal(self.matches[level]["is_decoy"], is_decoy))
        return pout.match_lines(rows_of(table), self.with_files, self.separator, self.with_times)

    def xml_lines(self, version: str, with_decoys: bool, verdict: Verdict) -> Iterator[str]:
        info: dict[str, object] = {
            "command_line": shlex.join(["percogrid", *sys.argv[1:]]),
            "other_command_line": " ".join(verdict.lines),  # the only free text that Percolator's schema allows
        }
        info |= {f"pi_0_{level}": f"{pi0:g}" for level, pi0 in self.pi0.items()} | self.fido
        info |= {f"{level}_qlevel": self.accepted(level, 0.01) for level in self.levels}
        psm_ids: dict[tuple[str, bool], list[str]] = defaultdict(list)

        def matches(level: str) -> Iterator[pout.Row]:
            table = self.matches[level]
            scores = to_numpy(table["score"])
            decoys = np.sort(scores[to_numpy(table["is_decoy"])])
            p_values = (len(decoys) - decoys.searchsorted(scores) + 1) / (len(decoys) + 1)
            for row in rows_of(table.append_column("p_value", [p_values])):
                own = psm_ids[pout.between_flanks(row["peptide"]), row["is_decoy"]]
                own += [row["psm_id"]] if level == "psms" else []
                yield {**row, "psm_ids": own}

        rows = {level: matches(level) for level in self.matches}
        return pout.xml_lines(version, info, rows, self.proteins, with_decoys, with_empirical=bool(self.fido))
