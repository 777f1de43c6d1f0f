"""PINs whose masses or scan numbers mislead, made from real searches whose spectra are known."""

import gzip
import random
from functools import cache

import pytest
from loaded import Loaded

import percogrid
from percogrid import InputError, Settings
from support import case, data, write_rows, wrong_among

PROTON = 1.007276
SPECTRA = 1500


@cache
def read(path):
    with gzip.open(path, "rt") as file:
        header, *rows = (line.rstrip("\n").split("\t") for line in file)
    return [dict(zip(header, row, strict=False)) | {"Proteins": ";".join(row[len(header) - 1 :])} for row in rows]


def search(spectra=SPECTRA, ranks=3, path=None):
    """The best matches of some spectra from all over a run. The scans are numbered from 0."""
    scans = {}
    for row in read(path or case("reused_scans_control.pin.gz")):
        scans.setdefault(row["ScanNr"], []).append(row)
    chosen = list(scans.values())[:: len(scans) // spectra][:spectra]
    rows = [row | {"ScanNr": scan} for scan, rivals in enumerate(chosen) for row in rivals[:ranks]]
    return [row | {"SpecId": f"psm{at}"} for at, row in enumerate(rows)]


def written(folder, rows, without=()):
    names = [name for name in rows[0] if name not in without]
    return write_rows(folder / "run.pin", [names, *([str(row[name]) for name in names] for row in rows)])


def spectra_in(path):
    [file] = percogrid.inspect(path)
    return file["spectra"]


def assert_refused(path):
    with pytest.raises(InputError, match="ExpMass") as refusal:
        Loaded(path)
    assert path.name in str(refusal.value)


def changed(rows, label, change, column="ExpMass"):
    return [row | {column: change(float(row[column]))} if row["Label"] == label else row for row in rows]


def numbered(rows, name="{}"):
    return [row | {"ScanNr": at, "SpecId": name.format(at)} for at, row in enumerate(rows, 1)]


def by_score(rows):
    return sorted(rows, key=lambda row: float(row["lnExpect"]))


@pytest.mark.parametrize("placeholder", ["-1", "0", "1", "-999.0", "1e30"])
def test_an_impossible_mass_is_a_missing_one(tmp_path, placeholder):
    rows = [row if at % 5 else row | {"ExpMass": placeholder} for at, row in enumerate(search(300))]
    path = written(tmp_path, rows)
    assert spectra_in(path) == 300
    assert [mass is None for mass in Loaded(path)["precursor_mass"]] == [at % 5 == 0 for at in range(len(rows))]


def test_an_index_in_place_of_the_mass_still_tells_precursors_apart(tmp_path):
    rows = [row | {"ScanNr": row["ScanNr"] // 2, "ExpMass": 1 + row["ScanNr"] % 2} for row in search(300)]
    assert spectra_in(written(tmp_path, rows)) == 300


@pytest.mark.parametrize(
    ("ranks", "without", "name"),
    [(3, [], "{}"), (3, ["Mass", "lnNumSP"], "{}"), (3, [], "row_{}"), (2, ["CalcMass"], "{}")],
)
def test_rivals_with_row_numbers_are_refused_in_any_order(tmp_path, ranks, without, name):
    assert_refused(written(tmp_path, numbered(by_score(search(ranks=ranks)), name), ["ExpMass", *without]))


@pytest.mark.parametrize("order", [list, by_score, lambda rows: sorted(rows, key=lambda row: float(row["CalcMass"]))])
def test_one_match_for_each_spectrum_may_have_row_numbers(tmp_path, order):
    assert spectra_in(written(tmp_path, numbered(order(search(ranks=1))), ["ExpMass"])) == SPECTRA


def test_precursors_that_were_fragmented_repeatedly_are_no_rivals(tmp_path):
    rows = search(2400, ranks=1, path=data("pin/comet_few_hits.pin.gz"))
    random.Random(1).shuffle(rows)
    assert spectra_in(written(tmp_path, numbered(rows), ["ExpMass"])) == 2400


def reused(rows, scans):
    return [row | {"ScanNr": row["ScanNr"] % scans} for row in rows]


@pytest.mark.parametrize("scans", [650, 1400])
def test_the_peptides_masses_tell_apart_the_spectra_of_a_reused_scan_number(tmp_path, scans):
    rows = reused(search(), scans)
    assert 0.99 * SPECTRA <= spectra_in(written(tmp_path, rows, ["ExpMass"])) <= SPECTRA
    assert_refused(written(tmp_path, rows, ["ExpMass", "CalcMass"]))


def test_rivals_that_a_modification_sets_apart_in_mass_stay_rivals(tmp_path):
    rows = search(ranks=3)
    rows += [row | {"CalcMass": float(row["CalcMass"]) + 80, "Peptide": "K.S" + row["Peptide"][2:]} for row in rows]
    assert spectra_in(written(tmp_path, rows, ["ExpMass"])) == SPECTRA
    assert_refused(written(tmp_path, reused(rows, 650), ["ExpMass"]))


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("label", "change", "column"),
    [
        ("-1", lambda mass: mass - PROTON, "ExpMass"),
        ("1", lambda mass: mass - PROTON, "ExpMass"),
        ("-1", lambda mass: mass - PROTON, "CalcMass"),
        ("-1", lambda mass: (mass + PROTON) / 2, "ExpMass"),
        ("-1", lambda mass: round(mass, 2), "ExpMass"),
        ("-1", lambda _: -1, "ExpMass"),
    ],
    ids=["neutral decoys", "neutral targets", "neutral peptides", "m/z", "rounded", "missing"],
)
def test_masses_that_depend_on_the_label_are_not_used(tmp_path, ranks, label, change, column):
    path = written(tmp_path, changed(search(ranks=ranks), label, change, column))
    run = Loaded(path)
    assert "mass-mismatch" in run.codes
    assert set(run["precursor_mass"]) == {None}
    assert len(set(run["scan_key"])) == SPECTRA


def test_targets_and_decoys_compete_whatever_their_unit_of_mass(tmp_path):
    rows = changed(search(), "-1", lambda mass: (mass + PROTON) / 2)
    assert spectra_in(written(tmp_path, rows, ["CalcMass"])) == SPECTRA


@pytest.mark.parametrize("scans", [40, 650])
def test_masses_that_depend_on_the_label_cannot_tell_spectra_apart(tmp_path, scans):
    rows = changed(reused(search(), scans), "-1", lambda mass: round(mass, 1))
    assert_refused(written(tmp_path, rows, ["CalcMass"]))


def test_neutral_masses_in_decoys_add_no_wrong_matches(tmp_path):
    path = written(tmp_path, changed(search(4610), "-1", lambda mass: mass - PROTON))
    [result] = percogrid.run(path, tmp_path / "out", settings=Settings(proteins=None)).datasets.values()
    accepted = result.psms(0.01)
    assert len(accepted) == pytest.approx(3678, rel=0.02)  # the unchanged search, in which 50 are known to be wrong
    assert wrong_among(accepted, "entrapment") <= 60
