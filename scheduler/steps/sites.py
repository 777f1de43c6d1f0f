"""Sites: list the modified residues of the proteins, with q-values of their own.

In `engine/sites/`, `placements.py` reads the modifications, `observations.py` finds the ambiguous ones,
`parsimony.py` keeps shared and ambiguous ones from counting twice, and `table.py` estimates the errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.settings import Settings
from percogrid.engine.summary import SiteSummary
from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.parts import bytes_of
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.sites import (
    OBSERVATIONS_FILE,
    PEPTIDE_SITES_FILE,
    Placed,
    SearchMatches,
    observe_run,
    place_observations,
    write_sites,
)
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import exchange
from percogrid.scheduler.steps.tabulate import Tables
from percogrid.scheduler.steps.train import Trained

_NOTED_SHARE = 0.01  # of the modified peptides; with more outside the FASTA, a note becomes a warning


@dataclass(frozen=True)
class Sites:
    """The sites of a dataset. Without a variable modification in the FASTA's proteins, it has no summary or table."""

    summary: SiteSummary | None
    tables: dict[str, list[Path]]
    findings: list[Finding]


def list_sites(
    steps: Steps,
    layout: SearchLayout,
    models: Sequence[Trained],
    tables: Tables,
    *,
    database: Stage,
    proteins: Stage,
    settings: Settings,
) -> Sites:
    """Observe the modifications run by run, place them range by range, and make one table of them."""
    runs = [stage.next("observed") for stage in tables.psms.stages]
    fixed = tables.peptides.plan.completion.sites
    tasks = []
    for number, (stage, positions) in enumerate(zip(runs, layout.by_run.values(), strict=True)):
        searches = layout.at(positions)
        has_rivals = len(searches) > 1 or searches[0].contents["spectra_with_several"]
        matches = [SearchMatches(layout.parsed[at].parts, models[at].stage) for at in positions if has_rivals]
        psm_files = tables.psms.files_of(number, ROWS_FILE)
        tasks.append(steps.task(observe_run, stage, psm_files, matches, fixed, size=sum(map(bytes_of, searches))))
    observed = steps.run("Finding the modifications", tasks)
    if not any(run["rows"] for run in observed):
        return Sites(None, {}, [])

    gathered = tables.peptides.stages
    files = [(stage / OBSERVATIONS_FILE, run["bytes"]) for stage, run in zip(runs, observed, strict=True)]
    ranges = exchange(steps, gathered[0].next("observations"), files, len(gathered))
    stages = [source.next("placed") for source in gathered]
    placing = [
        steps.task(place_observations, stage, rows, source)
        for stage, rows, source in zip(stages, ranges, gathered, strict=True)
    ]
    placed = steps.run("Placing the modifications", placing)
    findings = _outside_the_fasta(placed)
    if not any(part["rows"] for part in placed):
        return Sites(None, {}, findings)

    stage = proteins.next("sites")
    summary = steps.run_one("Writing sites", write_sites, stage, stages, database, proteins, settings.decoy_ratio)
    return Sites(summary, {"sites": [stage / ROWS_FILE], "peptide_sites": [stage / PEPTIDE_SITES_FILE]}, findings)


def _outside_the_fasta(placed: Sequence[Placed]) -> list[Finding]:
    absent = sum(part["not_in_fasta"] for part in placed)
    accepted = sum(part["accepted_peptides"] for part in placed)
    if not absent:
        return []
    finding = warning if absent > _NOTED_SHARE * accepted else note
    message = (
        f"{absent:,} of the {accepted:,} accepted peptides with a variable modification are in none of their proteins "
        "in the FASTA, so their sites are not listed."
    )
    return [finding("sites-not-in-fasta", message, "Give the database that was searched, with its contaminants.")]
