"""`percogrid proteins`: protein inference alone."""

from __future__ import annotations

from typing import Any

import click

from percogrid.cli import options as shared
from percogrid.cli.closing import print_counts, print_findings
from percogrid.cli.errors import guarded
from percogrid.cli.help import SectionedCommand
from percogrid.cli.outcome import print_outcome
from percogrid.cli.progress import progress_display
from percogrid.engine.settings import ProteinSettings
from percogrid.nodes.process.start_up import loading_libraries, start_worker_template
from percogrid.scheduler.planning.arguments import ProteinArguments


@click.command(cls=SectionedCommand, short_help="Infer proteins from scored PSMs or peptides.")
@click.argument("tables", nargs=-1, required=True, metavar="TABLE...")
@shared.output_options
@shared.declared_options(ProteinArguments, ProteinSettings)
@shared.named_options("decoy_pattern", "decoy_ratio", "seed", "pep_method")
@shared.named_options("entrapment", "entrapment_ratio", "strict", "fail_on")
@shared.execution_options
@guarded
def proteins(quiet: bool, prints_outcome: bool, **options: Any) -> int:
    """Infer proteins, and write proteins.parquet, summary.json and report.html into DIR.

    Each TABLE is a result table of Percolator, mokapot, MS2Rescore or percogrid, FragPipe's psm.tsv, a percogrid
    result folder, protXML, rows of peptide, protein and probability, or Sage's table, idXML or idparquet with PEPs.
    Give the decoys' table too, if there is one.
    """
    if options["workers"]:
        start_worker_template()
    with loading_libraries():
        from percogrid import api

    settings = shared.take_settings(options)
    execution = shared.take(api.Execution, options)
    with progress_display(quiet) as show:
        result = api.infer_proteins(settings=settings, execution=execution, on_progress=show, **options)
    status = result.verdict.status(result.strict)
    if prints_outcome:
        print_findings([result])
        print_outcome(status, result.path, [result])
    else:
        print_counts([result])
    return status
