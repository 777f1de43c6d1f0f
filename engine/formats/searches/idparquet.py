"""OpenMS's idparquet: a folder whose psms.parquet has a row for each match.

Only that file is read, because it alone is what a run's stored work is keyed by.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import PROTON, neutral_mass
from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import MatchReader, peptide_of
from percogrid.engine.formats.searches.openms_fields import file_name, scores_in, spectrum_fields
from percogrid.engine.formats.searches.records import CROSS_LINKED, Labels, Match

FOLDER_SUFFIX = ".idparquet"
PSMS_FILE = "psms.parquet"

_COLUMNS = (
    *("peptidoform", "precursor_charge", "posterior_error_probability", "is_decoy", "calculated_mz", "observed_mz"),
    *("additional_scores", "protein_accessions", "reference_file_name", "rt", "spectrum_reference", "score"),
    *("score_type", "peptide_identification_index", "psm_metavalues", "run_identifier"),
)
_ENGINES = {"MS:1002252": "Comet", "MS:1002049": "MS-GF+", "SAGE:ln(hyperscore)": "Sage"}  # by a score of theirs
_BLOCK_ROWS = 2048


def is_idparquet(folder: Path) -> bool:
    return folder.name.lower().endswith(FOLDER_SUFFIX)


class IdParquetReader(MatchReader):
    kind = "idparquet table"
    retention_unit = "seconds"
    labels: Labels = "doubtful"

    def spectra(self) -> Iterator[list[Match]]:
        def spectrum(row: dict[str, Any]) -> tuple[Any, ...]:
            names = ("run_identifier", "peptide_identification_index", "reference_file_name", "spectrum_reference")
            return tuple(map(row.get, names))

        for _, rows in groupby(self._rows(), spectrum):
            yield [self._match(row, rank) for rank, row in enumerate(rows, 1)]

    def _rows(self) -> Iterator[dict[str, Any]]:
        try:
            with open_input(self.path) as handle, pq.ParquetFile(handle) as file:
                names = [name for name in _COLUMNS if name in file.schema_arrow.names]
                count = 0
                for batch in file.iter_batches(_BLOCK_ROWS, columns=names, use_threads=False):
                    rows = [{k: v for k, v in row.items() if v is not None} for row in batch.to_pylist()]
                    if not count:
                        self._learn_from_first_rows(rows)
                    for row in rows:
                        count += 1
                        self.place.record = f"row {count}"
                        yield row
        except (pa.ArrowException, OSError) as error:
            raise InputError.at(self.path, f"the Parquet file cannot be read ({error})") from error

    def _learn_from_first_rows(self, rows: list[dict[str, Any]]) -> None:
        """Infer the engine and the enzyme, which this table does not name."""
        names = {value["name"] for row in rows[:10] for value in row.get("psm_metavalues", ())}
        self.report.engine = next((engine for name, engine in _ENGINES.items() if name in names), None)
        bonds = []
        for row in rows:
            sequence = peptide_of(row["peptidoform"])[0]
            before, after = _flanks(row)
            bonds += [(before, sequence[0]), (sequence[-1], after)]
        self.enzyme = Enzyme.cutting(bonds)

    def _match(self, row: dict[str, Any], rank: int) -> Match:
        given = {value["name"]: value["value"] for value in row.get("psm_metavalues", ())}
        if "xl_type" in given:
            raise InputError.at(self.path, CROSS_LINKED)
        given |= {score["score_name"]: score["score_value"] for score in row.get("additional_scores", ())}
        given |= {"PEP": row.get("posterior_error_probability"), row.get("score_type") or "score": row["score"]}
        sequence, mods, unknown_mass_mods = peptide_of(row["peptidoform"])
        before, after = _flanks(row)
        charge = row["precursor_charge"]
        mz = row.get("observed_mz", math.nan)
        time = row.get("rt", math.nan)
        calculated = (row.get("calculated_mz", math.nan) - PROTON) * abs(charge)
        file = file_name(row.get("reference_file_name", ""))
        return Match(
            **spectrum_fields(
                file=file, native_id=row.get("spectrum_reference"), charge=charge, mz=mz, time=time, rank=rank
            ),
            calculated_mass=calculated if calculated > 0 or unknown_mass_mods else neutral_mass(sequence, mods),
            sequence=sequence,
            mods=mods,
            unknown_mass_mods=unknown_mass_mods,
            before=before,
            after=after,
            proteins=[protein["accession"] for protein in row.get("protein_accessions", ())],
            is_decoy=bool(row.get("is_decoy")),
            is_labelled="is_decoy" in row,
            scores=scores_in({name: value for name, value in given.items() if value is not None}),
        )


def _flanks(row: dict[str, Any]) -> tuple[str, str]:
    first: dict[str, Any] = next(iter(row.get("protein_accessions", ())), {})
    return (first.get("aa_before") or "-").replace("[", "-"), (first.get("aa_after") or "-").replace("]", "-")
