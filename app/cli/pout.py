"""Results in Percolator's files, for the two commands that stand in for other programs."""

from __future__ import annotations

import shlex
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.formats.tables.marks import mark_beside
from percogrid.engine.formats.writers import pout
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.disk import storage_errors
from percogrid.writing.destinations import write_text

_TABLE_COLUMNS = ["psm_id", "spectrum_file", "score", "q_value", "pep", "peptide", "proteins", "retention_time"]
_ROWS_PER_BATCH = 10_000
_XML_THRESHOLD = 0.01  # the q-value at which the XML's header counts the accepted targets


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for the work, of which these commands keep nothing."""
    with TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def emit(path: Path | None, lines: Iterable[str]) -> None:
    """Write lines to a file, or to standard output if there is no path."""
    if path:
        write_text(path, lines)
    else:
        sys.stdout.buffer.writelines(f"{line}\n".encode() for line in lines)
        sys.stdout.flush()


def mark_files(paths: Iterable[Path], verdict: Verdict) -> None:
    """Put the verdict on an unsound result into a file beside each of these.

    Other programs read them by name and by column, so they cannot hold it themselves. The mark of an earlier call
    is removed, since the file that it was about is replaced.
    """
    for path in paths:
        if path.exists() and not path.is_file():  # a pipe or a device
            continue
        mark = mark_beside(path)
        if verdict.is_sound:
            with storage_errors(mark):
                mark.unlink(missing_ok=True)
        else:
            write_text(mark, verdict.lines)


def best_first(table: pa.Table) -> pa.Table:
    """The rows from the best score. Equal scores keep their order."""
    return table.sort_by([("score", "descending")])


def _rows_of(table: pa.Table) -> Iterator[pout.Row]:
    return (row for batch in table.to_batches(_ROWS_PER_BATCH) for row in batch.to_pylist())


@dataclass
class PercolatorOutput:
    """The lines of Percolator's tables and XML."""

    matches: dict[str, pa.Table]  # "psms" and perhaps "peptides", each from the best
    pi0: dict[str, float]  # for the same levels
    proteins: list[pout.ProteinEntry] | None = None
    fido: dict[str, float] = field(default_factory=dict)  # its parameters, if it gave the proteins
    separator: str = "\t"  # between proteins
    with_files: bool = False
    with_times: bool = False
    with_counts: bool = False

    @property
    def levels(self) -> list[str]:
        return list(self.matches) if self.proteins is None else [*self.matches, "proteins"]

    def accepted(self, level: str, q: float) -> int:
        """The number of targets at or under a q-value. The proteins of one group count once."""
        if level == "proteins":
            return len({entry.group for entry in self.proteins or () if not entry.is_decoy and entry.q_value <= q})
        table = self.matches[level]
        is_accepted = (to_numpy(table["q_value"]) <= q) & ~to_numpy(table["is_decoy"])
        return int(is_accepted.sum())

    def lines(self, level: str, is_decoy: bool) -> Iterator[str]:
        """The table of a level's targets, or of its decoys."""
        if level == "proteins":
            entries = (entry for entry in self.proteins or () if entry.is_decoy == is_decoy)
            return pout.protein_lines(entries, self.with_counts)
        matches = self.matches[level]
        table = matches.select(_TABLE_COLUMNS).filter(pc.equal(matches["is_decoy"], is_decoy))
        return pout.match_lines(_rows_of(table), self.with_files, self.separator, self.with_times)

    def xml_lines(self, version: str, with_decoys: bool, verdict: Verdict) -> Iterator[str]:
        """All levels as one XML document."""
        info: dict[str, object] = {
            "command_line": shlex.join(["percogrid", *sys.argv[1:]]),
            "other_command_line": " ".join(verdict.lines),  # the only free text that Percolator's schema allows
        }
        info |= {f"pi_0_{level}": f"{pi0:g}" for level, pi0 in self.pi0.items()}
        info |= self.fido
        info |= {f"{level}_qlevel": self.accepted(level, _XML_THRESHOLD) for level in self.levels}
        psm_ids: dict[tuple[str, bool], list[str]] = defaultdict(list)  # by peptide; the PSMs are written first

        def rows_of_level(level: str) -> Iterator[pout.Row]:
            for row in _rows_of(_with_p_values(self.matches[level])):
                ids_of_peptide = psm_ids[pout.between_flanks(row["peptide"]), row["is_decoy"]]
                if level == "psms":
                    ids_of_peptide.append(row["psm_id"])
                yield {**row, "psm_ids": ids_of_peptide}

        rows = {level: rows_of_level(level) for level in self.matches}
        return pout.xml_lines(version, info, rows, self.proteins, with_decoys, with_empirical=bool(self.fido))


def _with_p_values(matches: pa.Table) -> pa.Table:
    """The table with each score's p-value: (decoys at or above it + 1) / (all decoys + 1)."""
    scores = to_numpy(matches["score"])
    counts = ScoreCounts.of(scores, to_numpy(matches["is_decoy"]))
    p_values = (np.cumsum(counts.decoys) + 1) / (counts.total_decoys + 1)
    return matches.append_column("p_value", [p_values[counts.positions(scores)]])
