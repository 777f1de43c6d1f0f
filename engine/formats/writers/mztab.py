"""Write mzTab 1.0, as a summary of identifications."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from urllib.parse import quote

from percogrid.engine.formats.writers.psi import Ion, Row, source_of
from percogrid.engine.version import VERSION

_SOFTWARE = f"[MS, MS:1000799, custom unreleased software tool, percogrid {VERSION}]"
_PROTEIN_COLUMNS = (
    *("accession", "description", "taxid", "species", "database", "database_version", "search_engine"),
    *("best_search_engine_score[1]", "best_search_engine_score[2]", "ambiguity_members", "modifications"),
    "opt_global_cv_PRIDE:0000303_decoy_hit",
)
_PSM_COLUMNS = (
    *("sequence", "PSM_ID", "accession", "unique", "database", "database_version", "search_engine"),
    *(f"search_engine_score[{number}]" for number in (1, 2, 3)),
    *("modifications", "retention_time", "charge", "exp_mass_to_charge", "calc_mass_to_charge", "spectra_ref"),
    *("pre", "post", "start", "end", "opt_global_cv_MS:1002217_decoy_peptide", "opt_global_psm_id"),
)


def _line(*fields: object) -> str:
    return "\t".join("null" if field in (None, "") else str(field) for field in fields)


def mztab_lines(name: str, psms: Callable[[], Iterable[Row]], groups: list[Row] | None) -> Iterator[str]:
    """`psms` is called for each pass. `groups` are the rows of the protein table, if there is one."""
    sources = {source: number for number, source in enumerate(dict.fromkeys(map(source_of, psms())), 1)}
    metadata = {
        "mzTab-version": "1.0.0",
        "mzTab-mode": "Summary",
        "mzTab-type": "Identification",
        "description": f"{name}, rescored by percogrid",
        "software[1]": _SOFTWARE,
        "protein_search_engine_score[1]": "[MS, MS:1002373, protein group-level q-value, ]",
        "protein_search_engine_score[2]": "[MS, MS:1002470, protein group-level probability, ]",
        "psm_search_engine_score[1]": "[MS, MS:1002354, PSM-level q-value, ]",
        "psm_search_engine_score[2]": "[MS, MS:1001493, percolator:PEP, ]",
        "psm_search_engine_score[3]": "[MS, MS:1001492, percolator:score, ]",
        "fixed_mod[1]": "[MS, MS:1001460, unknown modification, ]",
        "variable_mod[1]": "[MS, MS:1001460, unknown modification, ]",
        **{f"ms_run[{number}]-location": f"file:///{quote(file or run)}" for (run, file), number in sources.items()},
    }
    yield from (_line("MTD", key, value) for key, value in metadata.items())
    if groups:
        yield from ("", _line("PRH", *_PROTEIN_COLUMNS))
        for group in groups:
            first, *others = group["proteins"]
            scores = group["q_value"], group["probability"]
            yield _line("PRT", first, *[None] * 5, _SOFTWARE, *scores, ",".join(others), None, int(group["is_decoy"]))
    yield from ("", _line("PSH", *_PSM_COLUMNS))
    for number, row in enumerate(psms(), 1):
        ion = Ion.of(row)
        mods = ",".join(f"{site}-CHEMMOD:{mass:+.4f}" for site, mass in ion.mods.items())
        spectrum = f"ms_run[{sources[source_of(row)]}]:scan={row['scan']}"
        # The retention time is left out, because mzTab wants seconds and a PIN does not give its unit.
        shared = (
            _SOFTWARE,
            row["q_value"],
            row["pep"],
            row["score"],
            mods,
            None,
            ion.charge,
            ion.measured_mz,
            ion.calculated_mz,
        )
        for accession in row["proteins"] or [None]:
            place = (spectrum, ion.before, ion.after, None, None, int(row["is_decoy"]), row["psm_id"])
            yield _line(
                "PSM", ion.sequence, number, accession, int(len(row["proteins"]) == 1), None, None, *shared, *place
            )
