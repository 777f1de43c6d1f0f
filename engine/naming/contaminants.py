"""The marks by which databases set their contaminants apart."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, contiguous, list_lengths, owners_of, to_numpy
from percogrid.engine.naming.decoys import DecoyMark, unmarked

# MaxQuant's CON__P00761, FragPipe's contam_sp|…, sp|Cont_P00761|…, cRAP's, and the like. The mark leads the accession:
# sp|Q01819|CON_DROME is a protein of the fly, also where only its entry name is given.
_MARK = re.compile(
    r"(?!CONT?_[A-Z]{3,5}$)(?i:(?:(?:sp|tr)\|)?(?:cont?_|\[?contam(?:inants?)?[-_:|\]]|crap[-_:|\d])|.*_contaminant$)"
)


def is_contaminant(groups: pa.Array | pa.ChunkedArray, marks: Iterable[DecoyMark] = ()) -> Flags:
    """Which lists of accessions have a marked one, since the others cannot be told from it. Its decoy counts too."""
    lists = contiguous(groups)
    known = list(marks)
    names = lists.flatten()
    candidates = np.flatnonzero(to_numpy(pc.match_substring_regex(names, "(?i)con|crap")))
    marked = [bool(_MARK.match(unmarked(name, known))) for name in names.take(candidates).to_pylist()]
    owners = owners_of(list_lengths(lists))[candidates[np.array(marked, np.bool_)]]
    return np.asarray(np.bincount(owners, minlength=len(lists)) > 0)
