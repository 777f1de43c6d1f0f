"""From scored matches to Percolator's lists of PSMs and of peptides.

Every table here is sorted from the best score, with its ties already settled.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.percolator.flags import Options
from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.confidence.as_percolator import Estimator
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.formats.writers.pout import FLANKED
from percogrid.engine.hashing import combine


def wants_competition(options: Options) -> bool:
    """Whether each spectrum keeps only its best match.

    Told that the search was concatenated, Percolator takes the competition as done, even with -Y.
    """
    return bool(options["post_processing_tdc"]) and options["search_input"] != "concatenated"


def wants_mix_max(psms: pa.Table, options: Options) -> bool:
    """Whether q-values come from mix-max.

    Unless told, Percolator takes the searches as separate if any spectrum has a target and a decoy match.
    """
    if options["post_processing_tdc"] or options["search_input"] == "concatenated":
        return False
    if options["post_processing_mix_max"] or options["search_input"] == "separate":
        return True
    spectra = psms.group_by(["scan", "precursor_mass"], use_threads=False)
    labels = spectra.aggregate([("is_decoy", "count_distinct")])["is_decoy_count_distinct"]
    return bool((to_numpy(labels) > 1).any())


def winners(matches: pa.Table, keys: Sequence[pa.Array | pa.ChunkedArray]) -> pa.Table:
    """The best of the matches that agree in all the keys. Of equal scores, the earlier row wins."""
    codes = [to_numpy(contiguous(key).dictionary_encode(null_encoding="encode").indices) for key in keys]
    earliness = np.arange(len(matches), 0, -1, dtype=np.uint64)
    competition = Competition(combine(*codes), ties=earliness)
    rows = competition.winners(to_numpy(matches["score"]))
    return matches.take(np.sort(rows))


def best_of_each_spectrum(matches: pa.Table, pin_columns: Collection[str]) -> pa.Table:
    """The PSMs that Percolator keeps with -Y: the best for each `ScanNr`, `ExpMass` and `filename`.

    percogrid's idea of a spectrum will not do, since callers steer Percolator by these columns and count the rows
    that come back.
    """
    if "ScanNr" not in pin_columns:
        return matches
    keys = [matches["run"], matches["scan"]]
    if "ExpMass" in pin_columns:
        keys.append(matches["precursor_mass"])
    if "filename" in pin_columns:
        keys.append(matches["spectrum_file"])
    return winners(matches, keys)


def best_of_each_peptide(psms: pa.Table) -> pa.Table:
    """Each peptide's best PSM, which lists only its proteins and not those of the peptide's other PSMs."""
    return winners(psms, [peptide_names(psms), psms["is_decoy"]])


def peptide_names(matches: pa.Table) -> pa.Array:
    """The peptides as the input spells them, without their flanks."""
    return pc.replace_substring_regex(contiguous(matches["peptide"]), FLANKED, r"\2")


def with_confidence(matches: pa.Table, estimator: Estimator) -> tuple[pa.Table, float]:
    """The table with the q-values and PEPs that are estimated within it, and π0."""
    q_values, peps, pi0 = estimator.estimate(to_numpy(matches["score"]), to_numpy(matches["is_decoy"]))
    return matches.append_column("q_value", [q_values]).append_column("pep", [peps]), pi0
