"""The files of `percogrid check`, and the marks that a failed check leaves on its result."""

from __future__ import annotations

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from percogrid.engine.findings import Finding
from percogrid.engine.plots.report import render_check, with_later_check
from percogrid.engine.summary import EntrapmentCheck
from percogrid.engine.verdict import Verdict, judged
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.checksums import is_as_written
from percogrid.nodes.store.disk import storage_errors
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.results import CHECK_FILE, REPORT_FILE, SUMMARY_FILE, marked_checksums
from percogrid.nodes.store.stages import checksum
from percogrid.nodes.store.text_tables import text_tables
from percogrid.writing.destinations import check_destinations, destination

_PAGE_FILE = "entrapment.html"


def write_check(
    result: ResultReader, checked: EntrapmentCheck, findings: list[Finding], output: Path, overwrite: bool
) -> None:
    """Write a check's record and page. In the result's own folder, its report and text tables get the verdict too.

    `result` is as its job wrote it, and `findings` are its own with those of the check.
    """
    record = {
        "format_version": FORMAT_VERSION,
        "summary_checksum": checksum(result.path / SUMMARY_FILE),
        **checked,
        "findings": findings,
    }
    page = render_check(result.verdict, checked)
    if not (output.is_dir() and result.path.samefile(output)):
        _write_files(output, record, page, overwrite)
        return
    judged_result = ResultReader(result.path, judged(result.summary, findings))
    with storage_errors(output), TemporaryDirectory(dir=output) as scratch:
        drafts = _draft_text_tables(result, judged_result, Path(scratch))
        # With these checksums, a later job can tell a table that was marked from one that the user has edited.
        checksums = {draft.name: checksum(draft) for draft in drafts}
        record["checksums"] = dict(sorted(checksums.items() - result.summary["checksums"].items()))
        _write_files(output, record, page, overwrite)
        for draft in drafts:
            draft.replace(output / draft.name)
    _mark_report(output / REPORT_FILE, judged_result.verdict if checked["holds"] is False else None)


def _draft_text_tables(result: ResultReader, judged_result: ResultReader, scratch: Path) -> list[Path]:
    """Write those text tables again that must gain the check's mark, or lose an earlier one. Edited ones are left."""
    marked = marked_checksums(result.path)
    needs_mark = judged_result.verdict.label != result.verdict.label

    def is_due(name: str) -> bool:
        path = result.path / name
        if name in marked and path.is_file() and checksum(path) == marked[name]:
            return True
        return needs_mark and is_as_written(result.path, name, result.summary)

    due = [name for name in result.summary["files"] if name.endswith(".tsv") and is_due(name)]
    if not due:
        return []
    tables = text_tables(judged_result)
    for name in due:
        with (scratch / name).open("wb") as handle:
            handle.writelines(tables[name]())
    return [scratch / name for name in due]


def _mark_report(report: Path, failed: Verdict | None) -> None:
    """Let a result's report show the verdict of the latest check, if that failed."""
    written = report.read_bytes() if report.is_file() else b""
    marked = with_later_check(written, failed)
    if marked != written:
        with destination(report) as handle:
            handle.write(marked)


def _write_files(output: Path, record: object, page: bytes, overwrite: bool) -> None:
    """Write the record and the page. One that is there already with the same content needs no `overwrite`."""
    files = {output / CHECK_FILE: json.dumps(record, indent=1).encode(), output / _PAGE_FILE: page}
    changed = [path for path, content in files.items() if not path.is_file() or path.read_bytes() != content]
    check_destinations(changed, [], overwrite)
    for path, content in files.items():
        with destination(path) as handle:
            handle.write(content)
