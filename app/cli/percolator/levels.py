"""From scored matches to Percolator's lists of PSMs and of peptides."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.percolator.flags import Options
from percogrid.engine.arrays import Groups, contiguous, to_numpy
from percogrid.engine.confidence.as_percolator import Estimator
from percogrid.engine.formats.writers.pout import FLANKED


def competes(options: Options) -> bool:
    """Told that the search was concatenated, Percolator takes the competition as done, even with -Y."""
    return bool(options["post_processing_tdc"]) and options["search_input"] != "concatenated"


def best_of_each_spectrum(best_first: pa.Table, leading: Collection[str]) -> pa.Table:
    """Exactly the rows that Percolator keeps, since callers steer it by these columns and count what comes back."""
    if "ScanNr" not in leading:
        return best_first
    optional = {"ExpMass": "precursor_mass", "filename": "spectrum_file"}
    return best_of_each(best_first, ["run", "scan", *(column for name, column in optional.items() if name in leading)])


def best_of_each(best_first: pa.Table, keys: list[str]) -> pa.Table:
    """The first of the rows that agree in these columns."""
    numbered = best_first.select(keys).append_column("row", [np.arange(len(best_first))])
    firsts = numbered.group_by(keys, use_threads=False).aggregate([("row", "min")])
    return best_first.take(np.sort(to_numpy(firsts["row_min"])))


def wants_mix_max(psms: pa.Table, options: Options) -> bool:
    """Unless told, Percolator takes the searches as separate if any spectrum has a target and a decoy match."""
    if options["post_processing_tdc"] or options["search_input"] == "concatenated":
        return False
    if options["post_processing_mix_max"] or options["search_input"] == "separate":
        return True
    spectra = psms.group_by(["scan", "precursor_mass"], use_threads=False).aggregate([("is_decoy", "count_distinct")])
    return bool((to_numpy(spectra["is_decoy_count_distinct"]) > 1).any())


def peptide_names(matches: pa.Table) -> pa.Array:
    """As they are spelled between their flanks."""
    return pc.replace_substring_regex(contiguous(matches["peptide"]), FLANKED, r"\2")


def best_of_each_peptide(best_first: pa.Table) -> pa.Table:
    """With that match's own proteins, in its own order."""
    names = to_numpy(peptide_names(best_first).dictionary_encode().indices).astype(np.int64)
    peptides = Groups(2 * names + to_numpy(best_first["is_decoy"]))
    return best_first.take(np.sort(peptides.best(-np.arange(len(names)))))


def with_confidence(matches: pa.Table, estimator: Estimator) -> tuple[pa.Table, float]:
    """The table with q-values and PEPs counted within it, and π0."""
    q, peps, pi0 = estimator.estimate(to_numpy(matches["score"]), to_numpy(matches["is_decoy"]))
    others = {name: matches[name] for name in matches.column_names}
    return pa.table(others | {"q_value": q, "pep": peps}), pi0
