"""Error rates by class of peptide, and q-values within groups, against naive counts."""

import re
from collections import Counter, defaultdict

import numpy as np
import pytest

import percogrid
from percogrid import Execution, Settings
from percogrid.engine.confidence.classes import check_classes, class_rates
from support import data, naive_q_values, read_rows, write_rows

QUICK = {"preset": "classic", "proteins": None, "iterations": 2}


def modifications(row):
    return frozenset(re.findall(r"\[(.*?)\]", row["proforma"].replace("C[+57.0215]", "C")))


GROUP_OF = {
    "charge": lambda row: row["charge"],
    "length": lambda row: sum(len(row["sequence"]) > longest for longest in (7, 9, 12, 16, 24)),
    "modification": modifications,
    "7": lambda row: all("7" in name for name in row["proteins"]),
}


@pytest.mark.parametrize("kind", GROUP_OF)
def test_group_q_values_are_those_of_each_group_alone(runs, tmp_path, kind):
    for path in runs[:2]:
        header, *rows = read_rows(path)
        at = header.index("Peptide")
        for row in rows:
            row[at] = (
                row[at][:2]
                + row[at][2:-2].replace("M", "M[16]").replace("C", "C[57.02]").replace("W", "W*")
                + row[at][-2:]
            )
        write_rows(path, [header, *rows])
    [result] = percogrid.run(
        runs[:2], tmp_path / "o", settings=Settings(fdr_groups=kind, **QUICK), execution=Execution(memory_limit="250MB")
    ).datasets.values()
    for level in ("psms", "peptides"):
        groups = defaultdict(list)
        for row in getattr(result, level)().to_pylist():
            groups[GROUP_OF[kind](row)].append(row)
        listed = {group["name"]: group for group in result.summary[level]["groups"]}
        assert len(listed) == len(groups) > 1
        for rows in groups.values():
            naive = naive_q_values([row["score"] for row in rows], [row["is_decoy"] for row in rows])
            assert [row["group_q_value"] for row in rows] == pytest.approx(naive)
            accepted = sum(q <= 0.05 and not row["is_decoy"] for q, row in zip(naive, rows, strict=True))
            assert listed[rows[0]["fdr_group"]]["accepted"]["0.05"] == accepted


def test_a_group_that_cannot_have_decoys_keeps_the_overall_q_values(rows, tmp_path):
    at = rows[0].index("Proteins")
    for row in rows[1::2]:
        row[at:] = [f"novel_{name}" for name in row[at:]] if row[1] == "1" else row[at:]
    pin = write_rows(tmp_path / "a.pin", rows)
    result = percogrid.run(pin, tmp_path / "o", settings=Settings(fdr_groups="novel_", **QUICK)).datasets["a"]
    novel = [row for row in result.psms().to_pylist() if row["fdr_group"] == "novel_"]
    assert len(novel) > 100 and all(row["group_q_value"] >= row["q_value"] for row in novel)
    assert any(
        finding["code"] == "unusable-fdr-group" and "novel_" in finding["message"] for finding in result.findings
    )
    typo = percogrid.run(pin, tmp_path / "p", settings=Settings(fdr_groups="lenght", **QUICK)).datasets["a"]
    assert any(finding["code"] == "unusable-fdr-group" and "lenght" in finding["message"] for finding in typo.findings)


def test_the_classes_of_the_summary_equal_a_naive_count(pooled):
    rows = [row for row in pooled.peptides().to_pylist() if row["q_value"] <= 0.01]
    for kind, class_of in (
        *((kind, GROUP_OF[kind]) for kind in ("charge", "length")),
        ("missed cleavages", lambda row: min(len(re.findall("[KR]", row["sequence"][:-1])), 2)),
    ):
        counts = Counter((class_of(row), row["is_decoy"]) for row in rows)
        naive = [(counts[key, False], counts[key, True]) for key in sorted({key for key, _ in counts})]
        assert [
            (entry["targets"], entry["decoys"]) for entry in pooled.summary["classes"] if entry["kind"] == kind
        ] == naive


def test_a_class_is_flagged_only_well_above_the_threshold_and_beyond_chance():
    counts = [("length", 0, "a", 500, 15), ("length", 1, "b", 50, 2), ("length", 2, "c", 100_000, 1500)]
    rates = class_rates([*counts, counts[0]], 1)
    assert [(entry["rate"], entry["flagged"]) for entry in rates] == [(0.03, True), (0.04, False), (0.015, False)]
    assert not any(entry["flagged"] for entry in class_rates(counts, 3))
    assert "--fdr-groups length" in check_classes(rates, None)[0]["advice"] and not check_classes(rates, "length")


def test_only_a_class_beyond_what_most_searches_have_is_worth_a_warning():
    counts = [("length", 0, "a", 600, 34), ("length", 1, "b", 100, 20), ("charge", 0, "c", 100, 9)]
    rates = class_rates([*counts, ("charge", 1, "d", 16, 3)], 1)
    named = {
        finding["severity"]: re.findall(r"(?:length|charge) (\w),", finding["message"])
        for finding in check_classes(rates, None)
    }
    assert named["warning"] == ["b", "c"]


def test_the_shortest_phosphopeptides_are_flagged_and_can_be_controlled(tmp_path):
    settings = Settings(fdr_groups="length", **QUICK)
    [result] = percogrid.run(data("pin/phospho_rep1.pin.gz"), tmp_path, settings=settings).datasets.values()
    assert ("length", "7 or fewer") in [
        (entry["kind"], entry["name"]) for entry in result.summary["classes"] if entry["flagged"]
    ]
    rows = result.peptides().to_pylist()
    assert (
        np.mean([row["is_decoy"] for row in rows if len(row["sequence"]) <= 9 and row["group_q_value"] <= 0.01]) < 0.01
    )
