"""Write a library as the transition list of DIA-NN and OpenSWATH, or as MSP."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import owners_of
from percogrid.engine.formats.writers.records import Modification
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.library.building import Entry
from percogrid.engine.library.fragments import LOSS, fragment_names
from percogrid.engine.library.peptides import mods_by_site
from percogrid.engine.verdict import Verdict

_ENTRIES_AT_ONCE = 2000
_BREAKS_A_VALUE = re.compile(r'[\s"]')
_BREAKS_A_MOD = re.compile(r'[\s",/=]')


def transition_lines(entries: Sequence[Entry], verdict: Verdict) -> Iterator[bytes]:
    """The table in pieces, with a row for each fragment. There must be an entry, and each needs its time."""
    starts = range(0, len(entries), _ENTRIES_AT_ONCE)
    tables = (_transitions(entries[start : start + _ENTRIES_AT_ONCE]) for start in starts)
    return tsv_lines(_transitions(entries[:1]).schema, tables, verdict)


def _transitions(entries: Sequence[Entry]) -> pa.Table:
    fragments = np.concatenate([entry.fragments for entry in entries])
    owners = owners_of(np.array([len(entry.fragments) for entry in entries]))
    names = fragment_names(fragments)
    groups = [f"{entry.modified_sequence}_{entry.charge}" for entry in entries]

    def repeated(values: Sequence[object]) -> pa.Array:
        return pa.array(values).take(owners)

    modified = repeated([entry.modified_sequence for entry in entries])
    columns = {
        "PrecursorMz": repeated([round(entry.mz, 6) for entry in entries]),
        "ProductMz": fragments["mz"].round(6),
        "LibraryIntensity": [f"{intensity:.6g}" for intensity in fragments["intensity"].tolist()],
        "NormalizedRetentionTime": repeated([round(entry.time, 4) for entry in entries]),
        "PeptideSequence": repeated([entry.peptide.sequence for entry in entries]),
        "ModifiedPeptideSequence": modified,
        "PrecursorCharge": repeated([entry.charge for entry in entries]),
        "ProteinId": repeated([";".join(entry.naming.proteins) for entry in entries]),
        "GeneName": repeated([";".join(entry.naming.genes) for entry in entries]),
        "Proteotypic": repeated([int(entry.naming.is_unique) for entry in entries]),
        "FragmentType": np.where(fragments["is_y"], "y", "b"),
        "FragmentSeriesNumber": fragments["number"].copy(),
        "FragmentCharge": fragments["charge"].copy(),
        "FragmentLossType": np.where(fragments["has_loss"], LOSS, "noloss"),
        "Annotation": names,
        "TransitionGroupId": repeated(groups),
        "TransitionId": [f"{groups[owner]}_{name}" for owner, name in zip(owners.tolist(), names, strict=True)],
        "Decoy": np.zeros(len(fragments), np.int8),
        "FullUniModPeptideName": modified,  # the name under which older releases of DIA-NN look for it
    }
    return pa.table(columns)


def msp_lines(entries: Sequence[Entry], verdict: Verdict) -> Iterator[str]:
    """The lines of NIST's text format. It has no header, so each entry carries the verdict."""
    for entry in entries:
        yield f"Name: {entry.peptide.sequence}/{entry.charge}"
        yield f"MW: {entry.peptide.mass:.6f}"
        yield f"Comment: {_comment(entry, verdict)}"
        yield f"Num peaks: {len(entry.fragments)}"
        peaks = entry.fragments[["mz", "intensity"]].tolist()
        for (mz, intensity), name in zip(peaks, fragment_names(entry.fragments), strict=True):
            yield f'{mz:.6f}\t{intensity:.6g}\t"{name}/0.0ppm"'  # the m/z is the theoretical one
        yield ""


def _comment(entry: Entry, verdict: Verdict) -> str:
    """The fields of an entry. Readers take the first `Mods=` or `RT=` in the line, so the user's text comes last."""
    fields = [f"Parent={entry.mz:.6f}", f"Mods={_mods(entry)}"]
    if not math.isnan(entry.time):
        fields.append(f"iRT={entry.time:.4f}")
    texts = {
        "ModifiedPeptide": entry.modified_sequence,
        "Protein": ";".join(entry.naming.proteins),
        "Gene": ";".join(entry.naming.genes),
        "Run": entry.run,
        "PSM": entry.psm_id,
    }
    fields += (f'{name}="{_BREAKS_A_VALUE.sub("_", text)}"' for name, text in texts.items() if text)
    if not verdict.is_sound:
        fields.append(f'Verdict="{verdict.label}"')
    return " ".join(fields)


def _mods(entry: Entry) -> str:
    """Such as `2/0,A,Acetyl/4,C,Carbamidomethyl`. Places count from 0, and a terminus has that of its residue."""
    sequence = entry.peptide.sequence
    listed = []
    for at, mod in mods_by_site(entry.peptide).items():
        place = min(max(at, 1), len(sequence)) - 1
        listed.append(f"{place},{sequence[place]},{_mod_name(mod)}")
    return "/".join([str(len(listed)), *listed])


def _mod_name(mod: Modification) -> str:
    if mod.term is None:
        return f"{mod.mass:+.4f}"
    return mod.term.accession.replace("UNIMOD", "UniMod") if _BREAKS_A_MOD.search(mod.term.name) else mod.term.name
