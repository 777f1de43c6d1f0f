"""A result in Percolator's files, for the two commands that stand in for other programs."""

from __future__ import annotations

import shlex
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from percogrid.engine.arrays import Floats, to_numpy
from percogrid.engine.formats.writers import pout
from percogrid.engine.naming.peptides import without_flanks
from percogrid.results import Result
from percogrid.writing.destinations import write_text

_ROWS_AT_ONCE = 1_000_000


def emit(path: Path | None, lines: Iterable[str]) -> None:
    """To standard output if there is no path."""
    if path:
        write_text(path, lines)
    else:
        sys.stdout.buffer.writelines(f"{line}\n".encode() for line in lines)
        sys.stdout.flush()


class PercolatorOutput:
    """The lines of Percolator's tables and XML. `listing` is as for `protein_entries`."""

    def __init__(self, result: Result, separator: str = "\t", listing: str = "each", with_files: bool = True) -> None:
        self._result, self._separator, self._listing = result, separator, listing
        names = result.psms(columns=["spectrum_file"])["spectrum_file"] if with_files else pa.array([""])
        self._with_files = bool(pc.max(names).as_py())

    def best_first(self, level: str, is_decoy: bool | None = None) -> Iterator[pout.Row]:
        """A table in parts is sorted only within each, so it is read a range of scores at a time."""
        table = ds.dataset(self._result.files(level), format="parquet")
        wanted = pc.scalar(True) if is_decoy is None else pc.field("is_decoy") == is_decoy
        scores = np.sort(to_numpy(table.to_table(["score"], wanted)["score"]))[::-1]
        edges = [np.inf, *scores[_ROWS_AT_ONCE::_ROWS_AT_ONCE].tolist(), -np.inf]
        for high, low in pairwise(edges):
            some = table.to_table(filter=wanted & (pc.field("score") < high) & (pc.field("score") >= low))
            for batch in some.sort_by([("score", "descending")]).to_batches(10_000):
                yield from batch.to_pylist()

    def lines(self, level: str, is_decoy: bool) -> Iterator[str]:
        if level == "proteins":
            return pout.protein_lines(entry for entry in self.proteins if entry["is_decoy"] == is_decoy)
        return pout.match_lines(self.best_first(level, is_decoy), self._with_files, self._separator)

    @cached_property
    def proteins(self) -> list[pout.Row]:
        groups = self._result.proteins().to_pylist()
        if self._result.summary["proteins"]["q_value"] == "picked":
            groups = [group for group in groups if group["q_value_picked"] is not None]
        else:  # Percolator's table has the q-value counted from decoys, and its XML the estimated one
            groups = [{**group, "q_value": group.get("q_value_empirical", group["q_value"])} for group in groups]
            groups.sort(key=lambda group: (group["q_value"], group["pep"]))
        return list(pout.protein_entries(groups, pout.peptides_by_protein(self.best_first("peptides")), self._listing))

    def xml_lines(self, levels: list[str], with_decoys: bool) -> Iterator[str]:
        summary = self._result.summary
        info: dict[str, object] = {"command_line": shlex.join(["percogrid", *sys.argv[1:]]), "other_command_line": ""}
        info |= {f"pi_0_{level}": summary[level]["pi0"] or 1 for level in levels if level != "proteins"}
        if "proteins" in levels and self._listing == "each":
            info |= {name: summary["fido"][name] for name in ("alpha", "beta", "gamma")}
        info |= {f"{level}_qlevel": summary["counts"][level]["0.01"] for level in levels}
        psm_ids: dict[tuple[str, bool], list[str]] = defaultdict(list)

        def matches(level: str) -> Iterator[pout.Row]:
            table = getattr(self._result, level)(columns=["score", "is_decoy"])
            decoys: Floats = np.sort(to_numpy(table["score"])[to_numpy(table["is_decoy"])])
            for row in self.best_first(level):
                own = psm_ids[without_flanks(row["peptide"]), row["is_decoy"]]
                own += [row["psm_id"]] if level == "psms" else []
                better = len(decoys) - int(decoys.searchsorted(row["score"]))
                yield {**row, "p_value": (better + 1) / (len(decoys) + 1), "psm_ids": own}

        return pout.xml_lines(
            info, {level: self.proteins if level == "proteins" else matches(level) for level in levels}, with_decoys
        )
