"""The method, from a dataset's files to a result.

The steps are read, compare, derive, train, score, estimate, tabulate, infer, genes, sites, by_run, quantify and
publish. Each has a module of its name in `scheduler/steps/`, which plans its tasks, and one in `nodes/tasks/`, with the
functions that a worker runs. `percogrid run` goes the whole way, and `percogrid proteins` enters at the peptides.

Both end with a *draft*: a complete result in a scratch folder, which the caller moves into the output folder.
`docs/architecture.md` explains the other terms.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.publish import ResultContents
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.publishing.inheritance import inheritance_of
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.quantification import add_quantification
from percogrid.scheduler.publishing.resume import analyse_resumably
from percogrid.scheduler.publishing.summary import (
    Identified,
    add_genes,
    add_proteins,
    add_run_counts,
    add_sites,
    dataset_summary,
    scored_tables_summary,
)
from percogrid.scheduler.steps.by_run import count_by_run
from percogrid.scheduler.steps.compare import compare_runs
from percogrid.scheduler.steps.derive import derive_features
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.estimate import estimate_errors, search_contributions
from percogrid.scheduler.steps.genes import infer_genes
from percogrid.scheduler.steps.infer import PeptideEvidence, infer_proteins
from percogrid.scheduler.steps.intensities import design_study
from percogrid.scheduler.steps.publish import publish
from percogrid.scheduler.steps.quantify import quantify
from percogrid.scheduler.steps.read import Reading, read_dataset
from percogrid.scheduler.steps.recipe import Recipe
from percogrid.scheduler.steps.score import score_runs
from percogrid.scheduler.steps.scored_tables import ScoredTables, estimate_peptides, link_given_peptides, read_tables
from percogrid.scheduler.steps.sites import list_sites
from percogrid.scheduler.steps.tabulate import tabulate
from percogrid.scheduler.steps.train import model_files, train_models, training_sets


def rescore(steps: Steps, dataset: Dataset, recipe: Recipe) -> Outcome:
    """Take a dataset from its search results to a draft of its result folder."""
    # Read each search into the store, and the FASTA if there is one.
    reading = read_dataset(steps, dataset, recipe)
    # Skip the analysis if its result is published already, and repeat it without any run that fails.
    return analyse_resumably(steps, dataset, recipe, reading, analyse=partial(_analyse, steps, dataset, recipe))


def _analyse(steps: Steps, dataset: Dataset, recipe: Recipe, reading: Reading) -> Path:
    """The steps after reading. Returns the draft."""
    settings = recipe.settings

    # Compare the inputs. Those that hold the same spectra are searches of one run.
    layout = compare_runs(steps, reading.runs, settings, reading.database)

    # If abundances are wanted, see that the intensities and the samples fit those runs, before any work is spent.
    study = design_study(dataset, layout, reading.intensities, failed=reading.failed)

    # Derive features from each run's confident peptides: retention, mass errors and fragment intensities.
    # A training set is a list of runs that are trained together. Most runs got these features while they were read.
    sets = [
        replace(training_set, runs=derive_features(steps, training_set.runs, training_set.features))
        for training_set in training_sets(layout, recipe)
    ]

    # Train cross-validated SVMs, without any feature that gives the decoys away.
    # The layout comes back changed: its runs note which features were dropped or rescaled.
    layout, models = train_models(steps, layout, sets)

    # Score every match, and let the matches of each spectrum compete.
    scored = score_runs(steps, layout, models, settings)

    # Estimate q-values and PEPs over the whole dataset, and write the tables of PSMs and peptides with them.
    has_proteins = bool(settings.proteins) and layout.names_proteins
    estimates = estimate_errors(steps, scored, settings, has_proteins=has_proteins)
    contributions = search_contributions(steps, layout, models, scored, psms=estimates.psms, settings=settings)
    tables = tabulate(
        steps,
        layout,
        scored,
        estimates,
        settings,
        database=reading.database,
        gene_map=reading.gene_map,
        has_proteins=has_proteins,
    )

    identified = Identified(
        layout=layout, models=models, scored=scored, psms=estimates.psms, contributions=contributions, tables=tables
    )
    contents = ResultContents(
        summary=dataset_summary(dataset.name, recipe, reading, identified),
        tables=tables.parts,
        files=model_files(layout, models, settings),
        published=steps.store.output / dataset.name,
        tsv=recipe.writes_tsv(steps.store.output / dataset.name),
        truth=recipe.truth,
        samples=dataset.samples,
        planned=dataset.findings,
    )

    # Infer groups of proteins and of genes from the peptides.
    proteins = None
    genes = None
    if tables.evidence:
        proteins, genes = _infer(steps, recipe, contents, tables.evidence)

    # With a FASTA, list the modified sites of the proteins.
    if proteins and reading.database:
        sites = list_sites(
            steps, layout, models, tables, database=reading.database.stage, proteins=proteins, settings=settings
        )
        contents.tables.update(sites.tables)
        add_sites(contents.summary, sites)

    # Count the peptides and the proteins of each run.
    by_run = count_by_run(steps, tables, proteins, genes)
    contents.tables.update(by_run.tables)
    contents.files.update(by_run.files)
    add_run_counts(contents.summary, by_run)

    # Quantify the accepted peptides, and what they lead to, by sample.
    if study:
        quantified = quantify(steps, study, tables, contents.tables)
        contents.tables.update(quantified.tables)
        add_quantification(contents.summary, quantified)

    # Put the draft together: the tables, the verdict and the report.
    return publish(steps, contents)


def enter_at_peptides(steps: Steps, given: ScoredTables, recipe: Recipe) -> Path:
    """Take tables of PSMs or peptides that are scored already to a draft of a result with only proteins."""
    parsed = read_tables(steps, given, recipe.settings)
    inherited = inheritance_of(given.tables)
    recipe = replace(recipe, settings=inherited.with_decoy_ratio(recipe.settings))
    peptides = estimate_peptides(steps, given, parsed, recipe.settings)
    contents = ResultContents(
        summary=scored_tables_summary(steps.dataset, recipe.settings, parsed, peptides, inherited),
        tables={},
        files={},
        published=steps.store.output,
        tsv=recipe.writes_tsv(steps.store.output),
        truth=recipe.truth,
    )
    proteins, genes = _infer(steps, recipe, contents, peptides.evidence)
    contents.tables.update(link_given_peptides(steps, peptides.evidence, proteins, genes))
    return publish(steps, contents)


def _infer(
    steps: Steps, recipe: Recipe, contents: ResultContents, evidence: PeptideEvidence
) -> tuple[Stage, Stage | None]:
    """Infer the proteins and the genes, and add them to the result. Returns the stages of their tables."""
    proteins = infer_proteins(steps, evidence, recipe.settings)
    contents.tables["proteins"] = [proteins.stage / ROWS_FILE]
    add_proteins(contents.summary, proteins)
    genes = infer_genes(steps, evidence, proteins, recipe.settings)
    if genes:
        contents.tables["genes"] = [genes.stage / ROWS_FILE]
        add_genes(contents.summary, genes)
    return proteins.stage, genes.stage if genes else None
