"""The job database's schema, as the steps that lead to it. Nothing else knows what an older release stored there."""

from __future__ import annotations

import json
import os
import sqlite3
from pathlib import Path

from percogrid.engine import statuses
from percogrid.engine.findings import Finding, failure, warning
from percogrid.engine.summary import Summary
from percogrid.nodes.store.format_1 import NOT_JUDGED
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.service.inventory import (
    InputInventory,
    InventoryDataset,
    InventoryFile,
    InventoryRun,
    files_read,
)
from percogrid.scheduler.service.outcome import dataset_record, unsound_verdicts, with_wording
from percogrid.scheduler.service.records import Record

# The schema's version is the number of these that have been applied. Add to the list; never edit it.
_SCRIPTS = [
    """
    CREATE TABLE jobs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, state TEXT NOT NULL, owner TEXT NOT NULL, description TEXT NOT NULL,
        priority INTEGER NOT NULL, bytes INTEGER NOT NULL, key TEXT UNIQUE, request TEXT NOT NULL,
        submitted TEXT NOT NULL, started TEXT, finished TEXT, attempts INTEGER NOT NULL DEFAULT 0, error TEXT,
        datasets TEXT NOT NULL DEFAULT '[]'
    );
    CREATE INDEX jobs_by_state ON jobs (state, priority DESC, id);
    CREATE TABLE runs (
        job INTEGER NOT NULL REFERENCES jobs, dataset TEXT NOT NULL, run TEXT NOT NULL, state TEXT NOT NULL,
        error TEXT, PRIMARY KEY (job, dataset, run)
    );
    CREATE TABLE actions (
        id INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, job INTEGER REFERENCES jobs,
        name TEXT NOT NULL, action TEXT NOT NULL, detail TEXT NOT NULL
    );
    CREATE INDEX actions_by_job ON actions (job);
    """,
    """
    ALTER TABLE jobs ADD COLUMN submitter TEXT NOT NULL DEFAULT 'admin';
    ALTER TABLE actions ADD COLUMN actor TEXT NOT NULL DEFAULT '';
    CREATE TABLE tokens (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, role TEXT NOT NULL, hash TEXT NOT NULL UNIQUE,
        created TEXT NOT NULL, revoked TEXT
    );
    CREATE UNIQUE INDEX tokens_in_force ON tokens (name) WHERE revoked IS NULL;
    CREATE TABLE sessions (hash TEXT PRIMARY KEY, token INTEGER REFERENCES tokens, expires REAL NOT NULL);
    """,
    """
    ALTER TABLE jobs ADD COLUMN project TEXT;
    ALTER TABLE actions ADD COLUMN project TEXT;
    ALTER TABLE tokens ADD COLUMN projects TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE tokens ADD COLUMN expires TEXT;
    CREATE INDEX jobs_by_project ON jobs (project);
    CREATE INDEX actions_by_project ON actions (project);
    """,
    """
    ALTER TABLE jobs ADD COLUMN added_to INTEGER;
    ALTER TABLE jobs ADD COLUMN family INTEGER;
    ALTER TABLE jobs ADD COLUMN warnings TEXT NOT NULL DEFAULT '[]';
    CREATE TABLE holdings (job INTEGER PRIMARY KEY REFERENCES jobs, record TEXT NOT NULL);
    CREATE TABLE watched (
        path TEXT PRIMARY KEY, study TEXT NOT NULL, stamp TEXT NOT NULL, sha256 TEXT NOT NULL, job INTEGER NOT NULL
    );
    CREATE TABLE notices (
        id INTEGER PRIMARY KEY AUTOINCREMENT, job TEXT NOT NULL, tries INTEGER NOT NULL DEFAULT 0,
        due REAL NOT NULL DEFAULT 0
    );
    """,
    """
    ALTER TABLE jobs RENAME COLUMN warnings TO findings;
    ALTER TABLE jobs ADD COLUMN exit_status INTEGER;
    CREATE TABLE site (id INTEGER PRIMARY KEY CHECK (id = 1), url TEXT NOT NULL);
    """,
]
SCHEMA_VERSION = len(_SCRIPTS)

_WITH_FINDINGS = 5  # the first version whose jobs hold findings
_LATER_FIELDS = {
    **dict.fromkeys(("samples", "model_of", "add_to", "project", "confined_to")),
    "skip_missing": False,
}


def migrate(db: sqlite3.Connection, version: int, results: Path) -> None:
    """Take each step from `version` on, whole or not at all. `results` has a folder for each job."""
    for number, script in enumerate(_SCRIPTS[version:], version + 1):
        with db:
            db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}")
            if number == _WITH_FINDINGS:
                _upgrade_jobs(db, results)
                _upgrade_notices(db)


def _upgrade_jobs(db: sqlite3.Connection, results: Path) -> None:
    for row in db.execute("SELECT * FROM jobs").fetchall():
        datasets = json.loads(row["datasets"])
        summaries = {}
        for dataset in datasets:
            summary = read_summary(results / str(row["id"]) / dataset["name"]) if dataset["counts"] else None
            if summary:
                summaries[dataset["name"]] = summary
        job = {
            **dict(row),
            "request": _request(row["request"]),
            "datasets": [_dataset(dataset, summaries.get(dataset["name"])) for dataset in datasets],
            "findings": _as_warnings(json.loads(row["findings"])),
        }
        db.execute(
            "UPDATE jobs SET request = ?, datasets = ?, findings = ?, exit_status = ? WHERE id = ?",
            [*(json.dumps(job[name]) for name in ("request", "datasets", "findings")), _exit_status(job), job["id"]],
        )
        if job["state"] == "done" and summaries and len(summaries) == len(datasets):
            holdings = _holdings(list(summaries.values()), has_manifest=bool(job["request"]["manifest"]))
            db.execute("INSERT OR IGNORE INTO holdings VALUES (?,?)", [job["id"], json.dumps(holdings)])


def _upgrade_notices(db: sqlite3.Connection) -> None:
    """Upgrade the copy of its job that each unsent notice holds. The job may since have been retried or deleted."""
    for number, text in db.execute("SELECT id, job FROM notices").fetchall():
        job = json.loads(text)
        query = "SELECT datasets FROM jobs WHERE id = ? AND finished = ? AND attempts = ?"
        unchanged = db.execute(query, [job["id"], job["finished"], job["attempts"]]).fetchone()
        if unchanged:
            job["datasets"] = json.loads(unchanged[0])
        else:
            job["datasets"] = [_dataset(dataset, None) for dataset in job["datasets"]]
        job["findings"] = _as_warnings(job["warnings"])
        job["exit_status"] = _exit_status(job)
        db.execute("UPDATE notices SET job = ? WHERE id = ?", [json.dumps(with_wording(job)), number])


def _request(text: str) -> Record:
    """A stored request with today's fields. It becomes strict, since a stored `false` was the default and no choice."""
    stored = json.loads(text, parse_constant=lambda _: None)  # the first release stored NaN, which is not JSON
    return {**_LATER_FIELDS, **stored, "settings": {**stored["settings"], "strict": True}}


def _dataset(stored: Record, summary: Summary | None) -> Record:
    record: Record = dict(dataset_record(stored["name"], stored["error"], summary))
    # The stored outliers also have the runs that stand out beside other datasets.
    record |= {name: stored[name] for name in ("counts", "counts_q05", "outliers") if name in stored}
    if stored["counts"] and not summary:
        record["findings"] = _findings_without_result(stored)
    return record


def _findings_without_result(dataset: Record) -> list[Finding]:
    findings = [failure("earlier-release", text) for text in dataset.get("doubts", [])]
    if not dataset["complete"]:
        findings.append(warning("missing-run", "A run has failed, and is missing."))
    findings += _as_warnings(dataset.get("warnings", []))
    if dataset.get("trusted") is None:
        findings.append(NOT_JUDGED)
    return findings


def _as_warnings(texts: list[str]) -> list[Finding]:
    return [warning("earlier-release", text) for text in texts]


def _exit_status(job: Record) -> int | None:
    """The status of a strict job. The state stays as it was, so an untrusted job can be done and have status 3."""
    if job["state"] in ("queued", "running"):
        return None
    if job["state"] != "done" and not (job["error"] or "").startswith("The job is strict"):
        return statuses.FAILED
    return statuses.UNTRUSTED if any(verdict.has_failures for verdict in unsound_verdicts(job)) else statuses.DONE


def _holdings(summaries: list[Summary], has_manifest: bool) -> InputInventory:
    """A job's inputs, as its results name them. The files count as changed, and so are hashed again."""
    datasets = list[InventoryDataset]()
    files = dict[str, InventoryFile]()
    for summary in summaries:
        runs: dict[str, InventoryRun] = {}
        for run in summary["runs"]:
            target, *others = (file["path"] for file in run["inputs"])
            spectra = [others.pop()] if others and run["fragment_tolerance"] else []
            before = runs[target]["spectra_choices"] if target in runs else []
            decoy = next(iter(others), None)
            runs[target] = InventoryRun(
                target=target, decoy=decoy, spectra=None, spectra_choices=before + spectra, is_named=True, sample={}
            )
        for held in runs.values():
            if len(held["spectra_choices"]) == 1:
                held["spectra"] = held["spectra_choices"].pop()
        # Without a manifest the FASTA is the job's, which a new one may replace.
        fasta = summary["proteins"]["fasta"] if has_manifest and "proteins" in summary else None
        datasets.append(
            {"name": summary["dataset"], "fasta": fasta["path"] if fasta else None, "runs": [*runs.values()]}
        )
        files |= {
            file["path"]: {"real": os.path.realpath(file["path"]), "stamp": [], "sha256": file["sha256"]}
            for file in files_read(summary)
        }
    return {"datasets": datasets, "files": files}
