"""The tables by run and each run's quality, against plain counts of the tables of PSMs, peptides and proteins."""

import csv
import json
from collections import Counter, defaultdict
from statistics import median

import pytest

import percogrid
from percogrid import ProteinSettings, Settings
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.steps import by_run as study_steps
from support import ROOT, assert_same_tables, data, percogrid_command, read_rows, write_rows


def naive_counts(result, q=0.01, column_of=lambda run: run):
    """Count PSMs by peptide and run; and by group and run, all PSMs and peptides and then the unique ones."""
    proteins_of = {row["proforma"]: row["proteins"] for row in result.rows("peptides", q)}
    seen = Counter(
        (row["proforma"], column_of(row["run"])) for row in result.rows("psms", q) if row["proforma"] in proteins_of
    )
    reported = [row for row in result.rows("proteins", 1) if row["explained_by"] is None]
    group_of = {name: row["group"] for row in reported for name in row["proteins"]}
    accepted = {row["group"] for row in result.rows("proteins", q)}
    cells = defaultdict(lambda: [0] * 4)
    for (peptide, run), psms in seen.items():
        groups = {group_of[name] for name in proteins_of[peptide] if name in group_of}
        for group in groups & accepted:
            for at, count in enumerate([psms, 1] * (2 if len(groups) == 1 else 1)):
                cells[group, run][at] += count
    return seen, cells


def assert_counted_naively(result):
    seen, cells = naive_counts(result)
    assert len(cells) > 100
    assert sorted(tuple(row.values()) for row in result.peptide_runs().to_pylist()) == sorted(
        (*key, n) for key, n in seen.items()
    )
    assert sorted(tuple(row.values()) for row in result.protein_runs().to_pylist()) == sorted(
        (*key, *n) for key, n in cells.items()
    )
    for matrix, level, key, counts in (
        (result.peptide_matrix(), "peptides", "proforma", seen),
        (result.protein_matrix("n_unique_peptides"), "proteins", "group", {at: n[3] for at, n in cells.items()}),
    ):
        assert matrix[key].to_pylist() == list(dict.fromkeys(row[key] for row in result.rows(level, 0.01)))
        assert all(row[run] == counts.get((row[key], run), 0) for row in matrix.to_pylist() for run in result.runs)

    held = [{peptide for peptide, other in seen if other == run} for run in result.runs]
    quality = json.loads((result.path / "quality.json").read_text())
    assert quality["shared"] in (None, [[len(first & second) for second in held] for first in held])
    for level, keys in (("peptides", seen), ("proteins", cells)):
        in_runs = Counter(Counter(key for key, _ in keys).values())
        assert result.summary["overlap"][level] == [in_runs[n + 1] for n in range(len(held))]
    groups = Counter(run for _, run in cells)
    assert {run["name"]: run["counts"]["proteins"]["0.01"] for run in result.summary["runs"]} == groups


@pytest.mark.slow
def test_the_tables_by_run_equal_a_naive_count_whatever_the_memory(study, pooled, tmp_path, monkeypatch):
    assert_counted_naively(pooled)
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**17))
    monkeypatch.setattr(study_steps, "count_partitions", lambda *_: 3)  # as if there were many more groups
    small = percogrid.run(study, tmp_path).datasets["pooled"]
    assert all(len(small.files(table)) > 1 for table in ("peptide_runs", "protein_runs"))
    assert len(small.files("psms")) > len(study)
    assert_counted_naively(small)
    assert_same_tables(small, pooled)
    assert (small.path / "quality.json").read_bytes() == (pooled.path / "quality.json").read_bytes()


def test_without_grouping_the_proteins_of_a_group_are_counted_once(study, tmp_path):
    header, *rows = read_rows(study[0])
    twins = write_rows(tmp_path / "twins.pin", [header, *([*row, f"{row[-1]}-2"] for row in rows)])
    settings = Settings(preset="classic", proteins=ProteinSettings(method="fido", grouping=False, grid="quick"))
    result = percogrid.run([twins, study[1]], tmp_path / "out", settings=settings, strict=False).datasets["pooled"]
    assert len(result.protein_matrix()) < len(result.proteins(0.01))
    assert_counted_naively(result)


def test_in_one_run_a_group_has_the_accepted_peptides_of_the_protein_table(single):
    groups = {row["group"]: row for row in single.rows("proteins", 0.01)}
    assert len(single.peptide_runs()) == len(single.peptides(0.01))
    for row in single.rows("protein_runs"):
        group = groups[row["group"]]
        assert (row["n_peptides"], row["n_unique_peptides"]) == (
            group["n_accepted_peptides"],
            group["n_accepted_unique_peptides"],
        )


def test_the_quality_of_a_real_run_equals_a_naive_count(tmp_path):
    settings = Settings(preset="classic", proteins=None)
    [result] = percogrid.run(data("spectra/hcd_slices.pin.gz"), tmp_path, settings=settings).datasets.values()
    rows = list(result.rows("psms", 0.01))
    [quality] = json.loads((result.path / "quality.json").read_text())["runs"]
    assert quality["charges"] == Counter(str(row["charge"]) if row["charge"] < 5 else "5 or more" for row in rows)
    missed = [sum(residue in "KR" for residue in row["sequence"][:-1]) for row in rows]
    assert quality["missed_cleavages"] == Counter(str(count) if count < 2 else "2 or more" for count in missed)
    assert quality["modifications"]["oxidation"] == sum("M[" in row["proforma"] for row in rows) > 0
    gaps = [(row["precursor_mass"] - row["calculated_mass"], row["calculated_mass"]) for row in rows]
    ppm = median(1e6 * (gap - round(gap) * 1.003355) / mass for gap, mass in gaps)
    assert result.summary["runs"][0]["quality"]["mass_error_ppm"] == pytest.approx(ppm, abs=0.011)


def test_the_matrices_open_as_text_with_tsv_and_by_export(rows, study, tmp_path):
    names = sorted({name for row in rows[1:] for name in row[len(rows[0]) - 1 :]})
    genes = ["SEPT2", "MARCH1", "2310009E13", "=1+1", "ALB"]
    entries = (f'>{name} @SUM(A1) "the" 5\'-end GN={genes[at % 5]}\nMK\n' for at, name in enumerate(names))
    (tmp_path / "db.fasta").write_text("".join(entries))
    runs = [write_rows(tmp_path / "=run.pin", rows), study[1]]
    result = percogrid.run(runs, tmp_path / "out", fasta=tmp_path / "db.fasta", tsv=True).datasets["pooled"]
    with (result.path / "protein_matrix.tsv").open() as handle:
        table = [row for row in csv.DictReader(handle, delimiter="\t") if row["gene"]]
    assert {row["gene"] for row in table} == {"SEPT2", "MARCH1", "2310009E13", "'=1+1", "ALB"}
    assert {row["description"] for row in table} == {"'@SUM(A1) \"the\" 5'-end"}
    matrix = [row for row in result.protein_matrix().to_pylist() if row["gene"]]
    assert [int(row["'=run"]) for row in table] == [row["=run"] for row in matrix]
    assert {row["gene"] for row in matrix} == set(genes)

    assert percogrid_command("export", result.path, "--format", "matrices", "-o", tmp_path / "wide").returncode == 0
    written = list((tmp_path / "wide").iterdir())
    assert len(written) == 4
    assert all(path.read_bytes() == (result.path / path.name).read_bytes() for path in written)


@pytest.mark.parametrize(("q", "by"), [(0.05, None), (0.01, "Tissue"), (0.05, "factor value[tissue]")])
def test_matrices_at_any_q_and_by_sample_equal_a_naive_count(pooled, tmp_path, caplog, q, by):
    tissues = {"sim0001": "t10", "sim0002": "t2", "sim0003": "t10", "sim0004": "not available"}
    runs = [run | {"sample": {"factor value[tissue]": tissues[run["name"]]}} for run in pooled.summary["runs"]]
    result = percogrid.Result(pooled.path, pooled.summary | {"runs": runs})
    seen, cells = naive_counts(result, q, lambda run: tissues[run] if by and run != "sim0004" else run)
    percogrid.export(result, tmp_path, format="matrices", q=q, by=by)
    assert ("keep a column each: sim0004" in caplog.text) == bool(by)
    header, *rows = read_rows(tmp_path / "peptide_matrix.tsv")
    assert header[3:] == (["t2", "t10", "sim0004"] if by else result.runs)
    assert len(rows) == len(result.peptides(q))
    assert {
        (row[0], name): int(n) for row in rows for name, n in zip(header[3:], row[3:], strict=True) if int(n)
    } == seen
    _, *rows = read_rows(tmp_path / "protein_runs.tsv")
    assert {(int(group), name): list(map(int, counts)) for group, name, *counts in rows} == cells
    matrix = result.protein_matrix("n_peptides", q=q, by=by).to_pylist()
    assert len(matrix) == len(result.proteins(q))
    assert all(row[name] == cells[row["group"], name][1] for row in matrix for name in header[3:])
    with pytest.raises(percogrid.UsageError, match="no column 'organ'; they have 'factor value"):
        result.peptide_matrix(by="organ")


def test_a_small_sample_has_matrices_at_5_percent_and_its_best_proteins(tmp_path):
    result = percogrid.run(data("bsa/BSA2.pin"), tmp_path / "out").datasets["BSA2"]
    export = ["export", result.path, "--format", "matrices", "--overwrite", "-o", tmp_path]
    assert "Try --q 0.05" in percogrid_command(*export).stderr
    assert percogrid_command(*export, "--q", 0.05).returncode == 0
    assert len(read_rows(tmp_path / "peptide_matrix.tsv")) - 1 == len(result.peptides(0.05)) > 10
    header, *rows = read_rows(tmp_path / "best_proteins.tsv")
    best = [dict(zip(header, row, strict=True)) for row in rows]
    albumin = {row["proforma"] for row in result.rows("peptides", 0.05) if "P02769|ALBU_BOVIN" in row["proteins"]}
    psms = sum(row["proforma"] in albumin for row in result.rows("psms", 0.05))
    assert [best[0][name] for name in ("proteins", "peptides_q05", "BSA2")] == [
        "P02769|ALBU_BOVIN",
        str(len(albumin)),
        str(psms),
    ]
    counts = [int(row["peptides_q05"]) for row in best]
    assert counts == sorted(counts, reverse=True)


def test_a_result_without_tables_by_run_says_how_to_get_them(tmp_path):
    with pytest.raises(percogrid.InputError, match="`percogrid run` of this release"):
        percogrid.export(
            ROOT / "tests/fixtures/format-1/workspace/results/2/liver", tmp_path, format="matrices", strict=False
        )
