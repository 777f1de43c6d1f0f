"""Rows that repeat a match: one for each of its proteins, as MetaMorpheus writes them, or plain copies."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, Hashes, contiguous, to_numpy
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.naming.protein_lists import united_lists


def without_repeats(psms: pa.Table, spectra: Hashes) -> pa.Table:
    """One row for each match, with the proteins of all its rows. `psms` holds whole spectra, and `feature_key`.

    Rows of one spectrum and peptide whose features differ all stay, and compete. Each still gets all the proteins.
    """
    matches = combine(spectra, to_numpy(psms["proforma_key"]), to_numpy(psms["charge"]))
    groups = Groups(matches)
    is_repeated = groups.sizes[groups.of_rows()] > 1
    if not is_repeated.any():
        return psms
    rows = psms.filter(is_repeated)
    matches = matches[is_repeated]
    ids = hash_text(rows["psm_id"])
    features = to_numpy(rows["feature_key"])

    # One match to a target and to a decoy protein is a target, as it would be if one row listed both.
    twins = Groups(combine(matches, features, ids))
    is_decoy = ~twins.maximum(~to_numpy(rows["is_decoy"]))[twins.of_rows()]
    same = Groups(combine(matches, is_decoy))
    proteins = united_lists(rows["proteins"], same.of_rows(), len(same.starts)).take(same.of_rows())
    for name, column in (("proteins", proteins), ("is_decoy", pa.array(is_decoy))):
        rows = rows.set_column(rows.schema.get_field_index(name), name, column)
    kept = Groups(combine(matches, is_decoy, features)).best(ids, hash_text(contiguous(rows["peptide"])))
    return pa.concat_tables([psms.filter(~is_repeated), rows.take(np.sort(kept))]).combine_chunks()
