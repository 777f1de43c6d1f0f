"""Put a result folder together under a temporary name, and test its tables against a known truth."""

from __future__ import annotations

import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from percogrid.engine.calibration.entrapment import GroundTruth, check_level, entrapment_findings, verdict
from percogrid.engine.errors import StorageError
from percogrid.engine.findings import PLANNING_CODES, Finding
from percogrid.engine.formats.tables.marks import label_of
from percogrid.engine.plots.protein_list import LISTED_COLUMNS
from percogrid.engine.plots.report import Listed, render_report
from percogrid.engine.quantification.quality import sample_findings, sample_quality
from percogrid.engine.study.lists import list_counts
from percogrid.engine.study.samples import Samples, with_samples
from percogrid.engine.study.wording import NOUNS, telling_q
from percogrid.engine.summary import EntrapmentCheck, QuantificationRecord, Summary
from percogrid.engine.verdict import Verdict, judged
from percogrid.nodes.store.best_rows import accepted_groups, best_groups, best_peptides, set_aside_by_group
from percogrid.nodes.store.checksums import result_checksum
from percogrid.nodes.store.disk import link_or_copy, storage_errors
from percogrid.nodes.store.files import read_parquet, write_parquet
from percogrid.nodes.store.parts import part_name
from percogrid.nodes.store.results import (
    REPORT_FILE,
    SUMMARY_FILE,
    has_table,
    has_text_tables,
    read_quality,
    read_summary,
    table_batches,
    table_files,
)
from percogrid.nodes.store.sample_quality import abundance_matrix, read_sample_quality, write_sample_quality
from percogrid.nodes.store.stages import Store, checksums_by_file
from percogrid.nodes.store.table_file import TableFile
from percogrid.nodes.store.text_tables import write_text_tables

_COLUMNS = ("proteins", "is_decoy", "q_value", "score", "proforma")


@dataclass(frozen=True)
class ResultContents:
    """What goes into a result folder: each table's parts, and other files by their new names."""

    summary: Summary
    tables: dict[str, list[Path]]
    files: dict[str, Path]
    published: Path  # the folder that it is meant for, which may hold an earlier result
    tsv: bool
    truth: GroundTruth | None
    samples: Samples | None = None  # None where there are no runs
    planned: Sequence[Finding] = ()  # the findings of planning


def assemble(store: Store, contents: ResultContents) -> Path:
    """The finished result, in a scratch folder from which it is moved into place."""
    sources = dict(contents.files)
    summary = contents.summary
    for name, parts in contents.tables.items():
        names = [f"{name}.parquet/{part_name(at)}" for at in range(len(parts))]
        sources |= zip(names if len(parts) > 1 else [f"{name}.parquet"], parts, strict=True)
    with _draft(store, sources) as draft:
        findings = [*summary["findings"], *contents.planned, *_failed_check(contents.published, summary)]
        if contents.truth:
            tables = {level: table_files(draft, level) for level in tested_levels(summary)}
            checked = check_tables(tables, contents.truth, summary["settings"]["decoy_ratio"])
            summary = {**summary, "entrapment": checked}
            findings += entrapment_findings(checked)
        if contents.samples:
            summary, of_samples = with_samples(summary, contents.samples)
            findings += of_samples
        if "quantification" in summary:
            findings += _compare_samples(draft, summary["quantification"])
        _present(store, draft, judged(summary, findings), contents.tsv)
    return draft


def _compare_samples(draft: Path, record: QuantificationRecord) -> list[Finding]:
    """Store how the samples compare. A renewal keeps that, since other samples would also give other abundances."""
    quality = sample_quality(record, abundance_matrix(draft, record))
    write_sample_quality(draft, quality)
    return sample_findings(record, quality)


def renew(store: Store, published: Path, samples: Samples, planned: Sequence[Finding], tsv: bool) -> Path | None:
    """A draft of a published result's tables with other samples, or also as text. None if nothing would change."""
    old = read_summary(published)  # with the finding of a failed `percogrid check`, which the new result keeps
    if old is None:
        raise StorageError(f"{published}: was deleted while the job ran. Run the same command again")
    summary, of_samples = with_samples(old, samples)
    analysed = [finding for finding in old["findings"] if finding["code"] not in PLANNING_CODES]
    summary = judged(summary, [*analysed, *planned, *of_samples])
    has_text = has_text_tables(published)
    if json.dumps(summary) == json.dumps(old) and (has_text or not tsv):
        return None
    # The text tables are written again, since they carry the verdict.
    unchanged = [name for name in old["files"] if name != REPORT_FILE and not name.endswith(".tsv")]
    with _draft(store, {name: published / name for name in unchanged}) as draft:
        _present(store, draft, summary, tsv or has_text)
    return draft


@contextmanager
def _draft(store: Store, sources: Mapping[str, Path]) -> Iterator[Path]:
    """A new folder with these files, which is deleted if it cannot be finished."""
    with storage_errors(store.output):
        draft = store.new_scratch()
        try:
            for folder in {name.rpartition("/")[0] for name in sources}:
                (draft / folder).mkdir(exist_ok=True)
            for name, source in sources.items():
                link_or_copy(source, draft / name)
            yield draft
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise


def _present(store: Store, draft: Path, summary: Summary, tsv: bool) -> None:
    """Add what people read: the verdict in the lists, the tables as text, the report and the summary."""
    _mark_lists(draft, summary)
    if tsv:
        write_text_tables(draft, summary)
    report = render_report(summary, read_quality(draft), _listed(draft, summary), read_sample_quality(draft))
    (draft / REPORT_FILE).write_bytes(report)
    files = sorted(path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file())
    known = checksums_by_file(store.dataset_folder(summary["dataset"]))  # so that the tables need not be read again
    checksums = {name: known.get((draft / name).stat().st_ino) or result_checksum(draft / name) for name in files}
    stored = {**summary, "files": files, "checksums": checksums}
    (draft / SUMMARY_FILE).write_text(json.dumps(stored, indent=1, allow_nan=False) + "\n")


def _mark_lists(draft: Path, summary: Summary) -> None:
    """Put the verdict on an unsound result into its Parquet lists, so that it goes with a copy of them."""
    verdict = Verdict.of(summary)
    for level in list_counts(summary):
        paths = table_files(draft, level)
        if label_of(pq.read_schema(paths[0])) == verdict.label:
            continue
        for path in paths:
            table = read_parquet(path)
            path.unlink()  # since it is a link to the cached file
            write_parquet(table, path, verdict.metadata)


def _failed_check(published: Path, summary: Summary) -> list[Finding]:
    """The failure that `percogrid check` found in an earlier result, if the same input has given the same lists."""
    old = read_summary(published)
    if old is None or "entrapment" in old or "entrapment" in summary or _origin(old) != _origin(summary):
        return []
    return [finding for finding in old["findings"] if finding["code"] == "entrapment-failed"]


def _origin(summary: Summary) -> object:
    inputs = [*summary.get("inputs", []), *(file for run in summary.get("runs", []) for file in run["inputs"])]
    return sorted(file["sha256"] for file in inputs), summary["counts"]


def _listed(result: Path, summary: Summary) -> Listed:
    """The rows that the report lists."""
    counts = summary["counts"]
    runs = Counter[int]()
    proteins = None
    if "proteins" in counts:
        q = telling_q(counts["proteins"])
        if q == 1 or not counts.get("peptides", counts["proteins"])["0.01"]:
            proteins = best_groups(result, summary, q)
        else:
            proteins = accepted_groups(result, LISTED_COLUMNS, q)
    if len(summary.get("runs", [])) > 1 and has_table(result, "protein_runs"):
        for batch in table_batches(table_files(result, "protein_runs"), ["group"]):
            groups, run_counts = pc.value_counts(batch["group"]).flatten()
            runs.update(dict(zip(groups.to_pylist(), run_counts.to_pylist(), strict=True)))
    has_no_peptides = "peptides" in counts and not counts["peptides"]["0.01"]
    set_aside = set_aside_by_group(result) if proteins is not None else {}
    return Listed(proteins, runs, set_aside, best_peptides(result) if has_no_peptides else None)


def tested_levels(summary: Summary) -> list[str]:
    """The tables of a result that a known truth can test."""
    return [*summary["counts"], *(["genes"] if "genes" in summary else [])]


def check_tables(tables: Mapping[str, Sequence[Path]], truth: GroundTruth, decoy_ratio: float) -> EntrapmentCheck:
    """The true error of each level's table, and a verdict on the reported ones."""
    levels = {level: check_level(_batches(paths), truth, decoy_ratio) for level, paths in tables.items()}
    holds, sentence = verdict(levels, NOUNS, truth)
    if truth.pattern:
        return {"pattern": truth.pattern, "ratio": truth.ratio, "holds": holds, "verdict": sentence, "levels": levels}
    return {"present": len(truth.present), "holds": holds, "verdict": sentence, "levels": levels}


def _batches(paths: Sequence[Path]) -> Iterator[pa.RecordBatch]:
    for path in paths:
        file = TableFile(path)
        yield from file.batches([name for name in _COLUMNS if name in file.names], rows=2**18)
