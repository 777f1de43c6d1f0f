"""The species of a dataset: as its samples name it, or else as the FASTA has it for the accepted proteins."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from percogrid.engine.formats.tables.fasta import Species
from percogrid.engine.formats.tables.sdrf import parts_of
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.study.sample_columns import SEVERAL, is_unknown, readable, short_name

SPECIES_COLUMNS = ("organism", "species")

# Of the accepted groups. Fewer may be the 1% that are wrong, or contaminants that the FASTA does not mark.
_LEAST_SHARE = 0.05


def species_of_proteins(groups: Sequence[Sequence[str]], of_protein: Mapping[str, Species]) -> list[Species]:
    """The species of some accepted groups, from the commonest. A group whose members differ shows none of them."""
    are_contaminants = is_contaminant(pa.array(groups, pa.list_(pa.string())))
    counted = [group for group, is_marked in zip(groups, are_contaminants, strict=True) if not is_marked]
    of_groups = [{of_protein[name] for name in group if name in of_protein} for group in counted]
    counts = Counter(min(found) for found in of_groups if len(found) == 1)
    least = max(_LEAST_SHARE * len(counted), min(2, len(counted)))
    return [species for species, count in counts.most_common() if count >= least]


def species_of_samples(samples: Iterable[Mapping[str, str]], known: Iterable[Species]) -> list[Species]:
    """The species that the samples name. One gets its number from its own cell, or from a `known` one of that name."""
    taxa = {species.name.casefold(): species.taxon for species in known if species.taxon}
    cells = (text for sample in samples for column, text in sample.items() if short_name(column) in SPECIES_COLUMNS)
    found: dict[str, Species] = {}
    for cell in dict.fromkeys(cells):
        names = [name for name in readable(cell).split(SEVERAL) if not is_unknown("", name)]
        number = parts_of(cell).get("AC", "").rpartition(":")[2] if len(names) == 1 else ""
        for name in names:
            taxon = int(number) if number.isdecimal() else taxa.get(name.casefold())
            found.setdefault(name.casefold(), Species(name, taxon))
    return list(found.values())
