"""The abundances in every way out, against the Parquet tables and plain Python."""

import csv
import json
import shutil
from collections import defaultdict
from statistics import mean

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import percogrid
from amounts import isobaric, label_free, write_search
from percogrid.cli import percogrid as command_line
from percogrid.engine.study import abundance_matrices
from percogrid.engine.study.sample_columns import sample_of_each
from spreadsheets import dict_rows, records_of, sheets_of
from support import read_rows, write_rows

HOSTILE = {"A10": "=1+1", "A11": 'say "a", b', "A12": "group", "A13": "verdict", "A14": "group (sample)"}
HEADS = {"group": "group (sample) (sample)", "verdict": "verdict (sample)"}
KEYS = {"protein": "group", "peptide": "proforma"}


def stored(result, table):
    return pq.read_table(result.path / f"{table}.parquet").to_pylist()


def write_csv(path, rows):
    with path.open("w", newline="") as handle:
        csv.writer(handle).writerows(rows)
    return path


@pytest.fixture(scope="module")
def plexed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plexed")
    study = isobaric(folder)
    rows = [[HOSTILE.get(cell, cell) for cell in row] for row in read_rows(study.samples)]
    return study.run(folder / "out", samples=write_csv(folder / "samples.csv", rows), reference="pool", tsv=True)


@pytest.fixture(scope="module")
def unlabelled(tmp_path_factory):
    """The sample `a` is in two fractions, `b` is injected twice, and `c` has one of its two fractions injected twice.

    P1 and P2 share a peptide, beside their unique ones.
    """
    folder = tmp_path_factory.mktemp("unlabelled")
    study = label_free(folder, samples=7)
    rng = np.random.default_rng(2)
    ions = [("EEEEEEEEEK", 2, ["P1", "P2"])]
    header, *lines = read_rows(study.intensities)
    owners = {row[-2][2:-2]: row[-1] for row in read_rows(study.searches / "run_A1.pin")[1:] if row[-1][0] == "P"}
    write_search(
        study.searches / "run_A1.pin", [*ions, *((peptide, 2, [name]) for peptide, name in owners.items())], rng
    )
    write_rows(study.intensities, [header, *lines, *(["run_A1", ion[0], "2", "1000"] for ion in ions)])
    rows = [
        ["run", "sample", "fraction", "condition", "BioReplicate", "diet"],
        ["run_A1", "a", "1", "+drug", "m1", "x"],
        ["run_A2", "a", "2", "+drug", "m1", "x"],
        ["run_B1", "b", "1", "none, at all", "m1", "y"],
        ["run_B2", "b", "1", "none, at all", "m1", "y"],
        ["run_A3", "c", "1", "+drug", "m2", "NA"],
        ["run_A4", "c", "1", "+drug", "m2", "NA"],
        ["run_B3", "c", "2", "+drug", "m2", "NA"],
    ]
    return study.run(folder / "out", samples=write_csv(folder / "samples.csv", rows))


def expected_cells(result, noun, column_of):
    values = defaultdict(list)
    for row in stored(result, f"{noun}_abundances"):
        values[row[KEYS[noun]], column_of(row["sample"])].append(row["log2_abundance"])
    return {cell: mean(of_cell) for cell, of_cell in values.items()}


def cells_of(records, noun, heads):
    key = KEYS[noun]
    kind = int if noun == "protein" else str
    return {
        (kind(row[key]), head): float(row[head]) for row in records for head in heads if row[head] not in (None, "")
    }


@pytest.mark.parametrize("noun", KEYS)
def test_a_matrix_has_every_accepted_row_and_every_stored_value(plexed, noun, tmp_path):
    heads = [HEADS.get(name, name) for name in plexed.quantified_samples]
    if noun == "peptide":
        heads = [{"group (sample) (sample)": "group"}.get(head, head) for head in heads]
    head_of = dict(zip(plexed.quantified_samples, heads, strict=True))
    expected = expected_cells(plexed, noun, head_of.get)
    name = f"{noun}_abundance_matrix"
    matrix = getattr(plexed, name)()
    accepted = getattr(plexed, f"{noun}s")(0.01)[KEYS[noun]].to_pylist()
    assert matrix.column_names[-len(heads) :] == heads
    assert sorted(matrix[KEYS[noun]].to_pylist()) == sorted(accepted)
    assert noun == "peptide" or matrix["group"].to_pylist() == accepted
    assert len(accepted) * len(heads) > len(expected) > 2000
    assert cells_of(matrix.to_pylist(), noun, heads) == expected
    assert getattr(plexed, f"{noun}_abundances")().to_pylist() == stored(plexed, f"{noun}_abundances")

    percogrid.export(plexed, tmp_path, format="matrices")
    assert (tmp_path / f"{name}.tsv").read_bytes() == (plexed.path / f"{name}.tsv").read_bytes()
    rows = dict_rows(tmp_path / f"{name}.tsv")
    assert cells_of([row | {"=1+1": row["'=1+1"]} for row in rows], noun, heads) == expected

    sheets = sheets_of(percogrid.export(plexed, tmp_path / "book.xlsx")[0])
    assert cells_of(records_of(sheets[name]), noun, heads) == expected
    listed = {row["sample"]: (row["condition"], row["is_reference"]) for row in records_of(sheets["samples"])}
    assert listed == {name: (row["condition"], name == "pool") for name, row in plexed.quantified_samples.items()}


def test_a_matrix_is_the_same_in_pieces_of_any_size(plexed, monkeypatch):
    monkeypatch.setattr(abundance_matrices, "_CELLS_AT_ONCE", 40)
    long = plexed.protein_abundances()
    samples = list(plexed.quantified_samples)
    labels = plexed.proteins(0.01, ["group"])[::2]
    heads = [f"s{at}" for at in range(len(samples))]

    def widened(rows):
        pieces = abundance_matrices.widened_abundances(
            labels, rows.to_batches(7), samples=samples, column_of_sample=np.arange(len(samples)), heads=heads
        )
        return pa.concat_tables(pieces).to_pylist()

    expected = expected_cells(plexed, "protein", dict(zip(samples, heads, strict=True)).get)
    wanted = set(labels["group"].to_pylist())
    assert cells_of(widened(long), "protein", heads) == {at: value for at, value in expected.items() if at[0] in wanted}
    with pytest.raises(ValueError, match="together"):
        widened(long.sort_by("sample"))


def test_abundances_go_by_condition_and_counts_by_plex(plexed, tmp_path):
    percogrid.export(plexed, tmp_path, format="matrices", by="Condition")
    expected = expected_cells(plexed, "protein", lambda name: plexed.quantified_samples[name]["condition"])
    rows = dict_rows(tmp_path / "protein_abundance_matrix.tsv")
    assert list(rows[0])[-3:] == ["A", "B", "pool"]
    assert cells_of(rows, "protein", ["A", "B", "pool"]) == pytest.approx(expected)
    counts = defaultdict(int)
    for row in stored(plexed, "protein_runs"):
        if row["n_unique_psms"]:
            counts[row["group"], f"plex {row['run'][:5]}"] += row["n_unique_psms"]
    rows = dict_rows(tmp_path / "protein_matrix.tsv")
    assert {at: n for at, n in cells_of(rows, "protein", list(rows[0])[-2:]).items() if n} == counts


def test_runs_of_several_samples_or_without_the_column_stay_apart():
    runs = {"r1": {"condition": "R; S"}, "r2": {"condition": "R; S"}, "r3": {"condition": "R"}}
    assert sample_of_each(runs, "condition").of_each == ["r1", "r2", "R"]
    assert sample_of_each(runs, "age", [{"age": "3"}], {"r1": "1", "r2": "1"}).in_order == ["plex 1", "r3"]


def test_the_text_tables_are_the_stored_ones_and_a_stricter_q_cuts_them(plexed, tmp_path):
    percogrid.export(plexed, tmp_path / "whole")
    for table in ("peptide_groups", "protein_abundances", "peptide_abundances", "ion_intensities"):
        assert (tmp_path / "whole" / f"{table}.tsv").read_bytes() == (plexed.path / f"{table}.tsv").read_bytes()
        assert (
            len(dict_rows(plexed.path / f"{table}.tsv")) == len(getattr(plexed, table)()) == len(stored(plexed, table))
        )
    percogrid.export(plexed, tmp_path / "strict", q=0)
    percogrid.export(plexed, tmp_path / "strict", q=0, format="matrices")
    for name in ("protein_abundances", "peptide_abundance_matrix", "ion_intensities"):
        assert not dict_rows(tmp_path / "strict" / f"{name}.tsv")


def protein_of_peptides(result):
    names = {row["group"]: ";".join(row["proteins"]) for row in stored(result, "proteins")}
    links = stored(result, "peptide_groups")
    has_unique = {row["group"] for row in links if row["is_unique"]}
    measuring = [row for row in links if row["is_unique" if row["group"] in has_unique else "is_razor"]]
    return {row["proforma"]: names[row["group"]] for row in measuring}


def msstats_rows(result, path, **options):
    percogrid.export(result, path, format="msstats", **options)
    with path.open(newline="") as handle:
        return list(csv.DictReader(handle))


def test_msstats_tmt_gets_each_ion_once_in_each_channel_of_a_plex(plexed, tmp_path):
    rows = msstats_rows(plexed, tmp_path / "out.csv")
    proteins = protein_of_peptides(plexed)
    plexes = plexed.summary["quantification"]["plexes"]
    expected = defaultdict(float)
    for ion in stored(plexed, "ion_intensities"):
        for channel in plexes[ion["run"][:5]] if ion["proforma"] in proteins else ():
            expected[proteins[ion["proforma"]], f"{ion['proforma']}_2", f"{ion['run'][:5]}_1", channel] += ion[channel]
    found = {(row["ProteinName"], row["PSM"], row["Run"], row["Channel"]): float(row["Intensity"]) for row in rows}
    assert len(rows) == len(found) > 5000
    assert found == pytest.approx(expected)
    described = {
        (plex, "1", channel, *(["Norm"] * 2 if name == "pool" else [columns["condition"], name.replace("=", "'=")]))
        for plex, channels in plexes.items()
        for channel, name in channels.items()
        for columns in [plexed.quantified_samples[name]]
    }
    columns = ["Mixture", "TechRepMixture", "Channel", "Condition", "BioReplicate"]
    assert {tuple(map(row.get, columns)) for row in rows} == described
    assert set(rows[0]) == {*columns, "ProteinName", "PeptideSequence", "Charge", "PSM", "Run", "Intensity"}


def test_msstats_gets_fractions_added_up_and_repeats_apart(unlabelled, tmp_path):
    rows = msstats_rows(unlabelled, tmp_path / "out.csv")
    proteins = protein_of_peptides(unlabelled)
    assert "EEEEEEEEEK" not in proteins and "EEEEEEEEEK" in unlabelled.ion_intensities()["proforma"].to_pylist()
    ions = {(row["run"][4:], row["proforma"]): row["intensity"] for row in stored(unlabelled, "ion_intensities")}
    expected = {}
    for fractions in ([["A1"], ["A2"]], [["B1"]], [["B2"]], [["A3", "A4"], ["B3"]]):
        for peptide, protein in proteins.items():
            seen = [[ions[run, peptide] for run in runs if (run, peptide) in ions] for runs in fractions]
            if any(seen):
                expected[protein, peptide, f"run_{fractions[0][0]}"] = sum(map(mean, filter(None, seen)))
    found = {(row["ProteinName"], row["PeptideSequence"], row["Run"]): float(row["Intensity"]) for row in rows}
    assert len(rows) == len(found)
    assert found == pytest.approx(expected)
    assert {(row["Run"], row["Condition"], row["BioReplicate"]) for row in rows} == {
        ("run_A1", "'+drug", "m1"),
        ("run_B1", "none, at all", "m1"),
        ("run_B2", "none, at all", "m1"),
        ("run_A3", "'+drug", "m2"),
    }
    constant = ["PrecursorCharge", "FragmentIon", "ProductCharge", "IsotopeLabelType", "Fraction"]
    assert {tuple(map(row.get, constant)) for row in rows} == {("2", "NA", "NA", "L", "1")}


def test_a_group_without_a_unique_peptide_is_marked_and_gets_its_razor_peptides(unlabelled, tmp_path):
    folder = shutil.copytree(unlabelled.path, tmp_path / "copy")
    links = stored(unlabelled, "peptide_groups")
    [group] = [row["group"] for row in links if row["proforma"] == "EEEEEEEEEK" and row["is_razor"]]
    other, *razor = of_group = [row for row in links if row["group"] == group and row["is_unique"]]
    for row in of_group:
        row.update(is_unique=False, is_razor=row is not other)
    for number, path in enumerate(percogrid.open_result(folder).files("peptide_groups")):
        pq.write_table(pa.Table.from_pylist([] if number else links, pq.read_schema(path)), path)
    result = percogrid.open_result(folder)
    [marked] = [row for row in result.protein_abundance_matrix().to_pylist() if row["is_razor"]]
    rows = msstats_rows(result, tmp_path / "out.csv")
    peptides = {row["PeptideSequence"] for row in rows if row["ProteinName"] == marked["proteins"][0]}
    assert (marked["group"], peptides) == (group, {"EEEEEEEEEK", *(row["proforma"] for row in razor)})


def test_what_cannot_be_handed_on_is_refused(unlabelled, plexed, pooled, tmp_path):
    for options in ({"by": "diet"}, {"by": "age"}, {"all": True}):
        with pytest.raises(percogrid.UsageError):
            msstats_rows(unlabelled, tmp_path / "out.csv", **options)
    for columns in ({}, {"age": "3"}, {"condition": "Norm"}):
        summary = json.loads(json.dumps(plexed.summary))
        for sample in summary["quantification"]["samples"]:
            sample["columns"] = columns
        with pytest.raises(percogrid.UsageError, match="MSstats"):
            msstats_rows(percogrid.Result(plexed.path, summary), tmp_path / "out.csv")
    with pytest.raises(percogrid.InputError):
        msstats_rows(plexed, tmp_path / "out.csv", q=0)
    for ask in (pooled.ion_intensities, pooled.protein_abundance_matrix, lambda: msstats_rows(pooled, tmp_path / "a")):
        with pytest.raises(percogrid.InputError, match="--quantify"):
            ask()
    assert not list(tmp_path.iterdir())


def test_the_command_says_what_was_quantified(tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    study = label_free(tmp_path, samples=2)
    command = ["run", study.searches, "--quantify", study.intensities, "-o", tmp_path / "out", "--preset", "classic"]
    command = [*map(str, command), "--no-proteins"]
    printed = CliRunner().invoke(command_line, command).stdout
    [dataset] = json.loads(CliRunner().invoke(command_line, [*command, "--json"]).stdout)["datasets"]
    result = percogrid.open_result(tmp_path / "out")
    psms = dataset["quantification"]["psms"]
    assert (psms["read"], psms["kept"]) == (len(result.psms(0.01)), len(result.ion_intensities()))
    assert f"{psms['kept']:,} of {psms['read']:,}" in printed
    assert result.peptide_abundance_matrix().column_names[-2:] == dataset["quantification"]["samples"]
    assert len(percogrid.export(result, tmp_path / "matrices", format="matrices")) == 4
