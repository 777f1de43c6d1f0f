"""Inputs that could make a list wrong, each beside a control that holds the same search without the quirk."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from several_searches import Spectra, other_pin, pin

import percogrid
from percogrid import Settings
from percogrid.nodes.store.budget import Budget
from support import assert_same_tables, case, write_rows

QUICK = Settings(preset="classic", proteins=None)


def run(inputs, output, settings=None, **options):
    [result] = percogrid.run(inputs, output, settings=settings or Settings(), **options).datasets.values()
    return result


def rows_of(name):
    with gzip.open(case(name), "rt") as file:
        return [line.rstrip("\n").split("\t") for line in file]


def codes(result):
    return {finding["code"] for finding in result.summary["findings"]}


def count(result, level):
    return len(getattr(result, level)(0.01))


def known_wrong(result, level):
    lists = getattr(result, level)(0.01)["proteins"].to_pylist()
    return sum(all("entrapment" in name for name in names) for names in lists)


def assert_like_control(result, control, levels=("psms", "peptides", "proteins")):
    assert result.trusted
    for level in levels:
        assert count(result, level) == pytest.approx(count(control, level), rel=0.03)
        assert known_wrong(result, level) <= known_wrong(control, level) + 0.01 * count(control, level)


def test_a_peptide_of_two_slices_has_the_proteins_of_both(tmp_path):
    result = run(case("slices_shared"), tmp_path / "a")
    control = run(case("slices_shared_control.pin.gz"), tmp_path / "b")
    assert_like_control(result, control, ("psms", "peptides"))
    # At 1%, one decoy more among the groups with one peptide moves the cut by twenty groups.
    assert count(result, "proteins") >= 0.95 * count(control, "proteins")
    assert len(result.proteins(0.05)) == pytest.approx(len(control.proteins(0.05)), rel=0.02)
    assert known_wrong(result, "proteins") <= 3
    assert "unmatched-accessions" not in codes(result)


@pytest.mark.parametrize("model_per", ["dataset", "run"])
def test_slices_share_a_model_and_find_as_much_as_the_whole_search(tmp_path, model_per):
    settings = Settings(model_per=model_per, proteins=None)
    result = run(case("slices_four"), tmp_path / "a", settings)
    control = run(case("slices_four_control.pin.gz"), tmp_path / "b", settings)
    assert_like_control(result, control, ("psms", "peptides"))
    assert (result.path / "model.json").exists()
    assert "unmatched-accessions" not in codes(result)


def test_a_peptide_of_two_engines_has_the_proteins_of_both(tmp_path):
    spectra = Spectra(1, 600)
    first = spectra.search(1)
    second = [replace(match, protein=match.protein ^ 1) for match in spectra.search(2)]
    result = run([pin(tmp_path / "a.pin", first), other_pin(tmp_path / "b.pin", second)], tmp_path / "out", QUICK)
    expected = {}
    for match in first + second:
        expected.setdefault(match.sequence, set()).add(match.protein)
    for table in (result.psms(0.01), result.peptides(0.01)):
        assert len(table) > 200
        for row in table.to_pylist():
            assert {int(name.removeprefix("sp|")[1:6]) for name in row["proteins"]} == expected[row["sequence"]]


def test_two_engines_whose_accessions_cannot_be_matched_give_no_trusted_proteins(tmp_path):
    spectra = Spectra(1, 600)
    renamed = [replace(match, protein=match.protein + 5000) for match in spectra.search(2)]
    paths = [pin(tmp_path / "a.pin", spectra.search(1)), other_pin(tmp_path / "b.pin", renamed)]
    for name, settings in (("with", Settings(preset="classic")), ("without", QUICK)):
        result = run(paths, tmp_path / name, settings, strict=False)
        assert "unmatched-accessions" in codes(result)
        assert result.trusted == (name == "without")


def test_two_engines_may_search_different_databases(tmp_path):
    spectra = Spectra(1, 600)
    other = [replace(m, protein=m.protein + 5000, sequence=f"P{m.sequence}") for m in spectra.search(2)]
    paths = [pin(tmp_path / "a.pin", spectra.search(1)), other_pin(tmp_path / "b.pin", other)]
    result = run(paths, tmp_path / "out", QUICK)
    assert len(result.runs) == 1
    assert "unmatched-accessions" not in codes(result)


def test_twins_that_differ_by_i_and_l_are_one_peptide(tmp_path):
    assert_like_control(
        run(case("il_twins.pin.gz"), tmp_path / "a"), run(case("il_twins_control.pin.gz"), tmp_path / "b")
    )


def test_twins_that_win_in_different_runs_are_one_peptide_in_any_range_of_keys(tmp_path, monkeypatch):
    paths = [pin(tmp_path / "a.pin", Spectra(1).search(1))]
    twins = [replace(m, sequence=m.sequence.replace("L", "I")) for m in Spectra(2).search(1)]
    twins = [replace(m, protein=m.protein + 5000) if "I" in m.sequence else m for m in twins]
    paths.append(pin(tmp_path / "b.pin", twins))
    result = run(paths, tmp_path / "one", Settings(preset="classic"))
    proteins = {row["sequence"]: row["proteins"] for row in result.peptides(0.01).to_pylist()}
    pairs = [(name, name.replace("I", "L")) for name in proteins if "I" in name and name.replace("I", "L") in proteins]
    assert len(pairs) > 50
    assert all(proteins[first] == proteins[second] and len(proteins[first]) == 2 for first, second in pairs)
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**17))
    assert_same_tables(result, run(paths, tmp_path / "many", Settings(preset="classic")))


def test_twins_in_a_scored_table_are_one_peptide(tmp_path):
    """Each relative has only a twin, which scores a little better than the true peptide."""
    rows = {"twins": [], "control": []}
    for number in range(60):
        stem = "PEPT" + "A" * (number // 8) + "G" * (number % 8)
        for table in rows.values():
            table.append([f"{stem}SSK", f"P{number}", "0.999"])
        rows["twins"] += [[f"{stem}LK", f"P{number}", "0.998"], [f"{stem}IK", f"relative{number}", "0.999"]]
        rows["control"].append([f"{stem}IK", f"P{number};relative{number}", "0.999"])
    tables = []
    for name, table in rows.items():
        path = write_rows(tmp_path / f"{name}.tsv", [["peptide", "proteins", "probability"], *table])
        tables.append(percogrid.infer_proteins(path, tmp_path / name, strict=False).proteins())
    assert tables[0].to_pylist() == tables[1].to_pylist()


def test_reused_scan_numbers_are_told_apart_by_the_mass(tmp_path):
    result = run(case("reused_scans.pin.gz"), tmp_path / "a")
    assert_like_control(result, run(case("reused_scans_control.pin.gz"), tmp_path / "b"))


def relabelled(path, columns, scans=40, ranks=3, opaque_ids=True):
    """A real search of 4,610 spectra, with few scan numbers and only these columns to tell its spectra apart."""
    header, *rows = rows_of("reused_scans_control.pin.gz")
    numbers = {}
    written = [["SpecId", "Label", *["ScanNr"] * (scans is not None), *columns, *header[5:12], "Peptide", "Proteins"]]
    for at, row in enumerate(rows):
        spectrum, rank = row[0].rsplit("_", 1)
        number = numbers.setdefault(spectrum, len(numbers))
        values = {
            "ExpMass": row[3],
            "RetentionTime": f"{number / 50:.2f}",
            "FileName": f"f{number // (scans or 1)}.mzML",
        }
        scan = [] if scans is None else [str(number % scans if scans else at)]
        if int(rank) <= ranks:
            name = f"row{at}" if opaque_ids else f"query{number}_{rank}"
            written.append([name, row[1], *scan, *(values[column] for column in columns), *row[5:12], *row[26:]])
    return write_rows(path, written), len(numbers)


@pytest.mark.parametrize(
    ("columns", "scans", "options"),
    [
        (["ExpMass"], 2000, {}),
        (["ExpMass", "RetentionTime"], 40, {}),
        (["RetentionTime"], 40, {}),
        (["RetentionTime"], 2400, {}),
        (["RetentionTime"], 1, {}),
        (["RetentionTime"], None, {}),
        (["FileName"], 1000, {}),
        ([], 40, {"opaque_ids": False}),
        ([], 2400, {"opaque_ids": False}),
        ([], 1, {"opaque_ids": False}),
        ([], 40, {"ranks": 1}),
    ],
)
def test_any_column_tells_spectra_apart(tmp_path, columns, scans, options):
    path, spectra = relabelled(tmp_path / "run.pin", columns, scans, **options)
    assert sum(file["spectra"] for file in percogrid.inspect(path)) == pytest.approx(spectra, rel=0.002)


@pytest.mark.parametrize("scans", [0, 1, None], ids=["row numbers", "placeholder", "none"])
def test_the_mass_alone_lets_rivals_compete(tmp_path, scans):
    path, _ = relabelled(tmp_path / "run.pin", ["ExpMass"], scans)
    masses = {row[3] for row in rows_of("reused_scans_control.pin.gz")[1:]}
    assert percogrid.inspect(path)[0]["spectra"] == pytest.approx(len(masses), rel=0.02)


@pytest.mark.parametrize("scans", [40, 1000, 0, 1, None])
def test_a_file_is_refused_if_no_column_tells_its_spectra_apart(tmp_path, scans):
    path, _ = relabelled(tmp_path / "run.pin", [], scans)
    with pytest.raises(percogrid.InputError, match="ExpMass"):
        percogrid.run(path, tmp_path / "out")
    assert "ExpMass" in percogrid.inspect(path)[0]["error"]


def test_rows_without_a_mass_compete_with_those_of_their_scan(tmp_path):
    psms = run(case("empty_expmass.pin.gz"), tmp_path, QUICK).psms()
    assert sorted(psms["scan"].to_pylist()) == list(range(1, 601))


def test_a_row_without_the_mass_that_would_tell_its_spectrum_is_named(tmp_path):
    rows = rows_of("reused_scans.pin.gz")
    rows[500][0] = "the_row"
    rows[500][3] = ""
    assert "the_row" in percogrid.inspect(write_rows(tmp_path / "run.pin", rows))[0]["error"]


def by_mass(rows):
    ordered = sorted(rows, key=lambda row: float(row[3]))
    return [[f"query{number}", row[1], str(number), *row[3:]] for number, row in enumerate(ordered, 1)]


@pytest.mark.parametrize("has_masses", [True, False])
def test_one_search_with_two_numberings_is_counted_once(tmp_path, has_masses):
    header, *rows = rows_of("control_base.pin.gz")
    paths = [
        write_rows(tmp_path / f"{name}.pin", [row if has_masses else row[:3] + row[5:] for row in [header, *table]])
        for name, table in (("a", rows), ("b", by_mass(rows)))
    ]
    result = run(paths, tmp_path / "both", QUICK)
    assert len(result.psms()) == len(rows)
    assert count(result, "psms") == pytest.approx(count(run(paths[0], tmp_path / "one", QUICK), "psms"), rel=0.02)


def test_two_searches_of_one_engine_with_two_numberings_are_combined(tmp_path):
    spectra = Spectra(1)
    numbers = dict(zip(spectra.scans[np.argsort(spectra.masses)].tolist(), range(1500), strict=True))
    again = [replace(match, scan=numbers[match.scan]) for match in spectra.search(2)]
    result = run([pin(tmp_path / "a.pin", spectra.search(1)), pin(tmp_path / "b.pin", again)], tmp_path / "out", QUICK)
    assert len(result.psms()) == 1500


@pytest.mark.parametrize(("shared", "is_renumbered"), [(15, False), (1000, True)])
def test_spectra_that_two_parts_of_a_search_share_are_counted_once(tmp_path, shared, is_renumbered):
    header, *rows = rows_of("control_base.pin.gz")
    second = by_mass(rows[3000:]) if is_renumbered else rows[3000:]
    paths = [
        write_rows(tmp_path / "a.pin", [header, *rows[: 3000 + shared]]),
        write_rows(tmp_path / "b.pin", [header, *second]),
    ]
    # Without numbers to go by, a few different spectra of the very same mass are taken for one.
    assert len(rows) - 10 * is_renumbered <= len(run(paths, tmp_path / "out", QUICK).psms()) <= len(rows)


@pytest.fixture(scope="module")
def like_runs(tmp_path_factory):
    return run(case("scaled_run_control"), tmp_path_factory.mktemp("like_runs"))


@pytest.mark.parametrize("change", [None, (0.01, 0), (1, 5), (-1, 0)], ids=["doubled", "small", "shifted", "negated"])
def test_a_score_on_another_scale_is_brought_to_that_of_the_other_runs(like_runs, tmp_path, change):
    inputs = case("scaled_run")
    if change:
        header, *rows = rows_of("scaled_run_control/y1.pin.gz")
        at = header.index("Xcorr")
        for row in rows:
            row[at] = str(change[0] * float(row[at]) + change[1])
        inputs = [case(f"scaled_run_control/y{n}.pin.gz") for n in (0, 2)]
        inputs.append(write_rows(tmp_path / "y1.pin", [header, *rows]))
    result = run(inputs, tmp_path / "out")
    assert_like_control(result, like_runs, ("psms", "peptides"))
    for level in ("psms", "peptides"):
        raw = [found.summary[level]["raw_score"]["accepted"]["0.01"] for found in (result, like_runs)]
        assert raw[0] == pytest.approx(raw[1], rel=0.05)
    assert codes(result) - codes(like_runs) == {"rescaled-score"}


def test_the_low_scores_of_a_blank_run_are_not_lifted(tmp_path):
    blank = [replace(m, scores=tuple(value - 3 for value in m.scores)) for m in Spectra(2).search(1, power=0)]
    paths = [pin(tmp_path / "sample.pin", Spectra(1).search(1)), pin(tmp_path / "blank.pin", blank)]
    assert "rescaled-score" not in codes(run(paths, tmp_path / "out", QUICK))
