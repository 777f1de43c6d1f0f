"""Features from the ions that MaxQuant lists."""

import gzip
import math

import numpy as np
import pytest

import percogrid
from percogrid import Settings
from percogrid.engine.loading.sources import open_run
from percogrid.engine.settings import ReadSettings
from percogrid.nodes.store.files import read_part
from support import assert_same_tables, data, write_rows

COLUMNS = ["Raw file", "Scan number", "Modified sequence", "Proteins", "Charge", "Mass", "Delta score", "Reverse"]
LISTS = ["Matches", "Intensities", "Mass deviations [ppm]"]


def read(tmp_path, *lists, names=LISTS):
    """The listed features of matches to one peptide with six bonds, and their ions."""
    rows = [["a", str(scan), "_PEPTIDK_", "P1", "2", "798.4123", "50", "", *row] for scan, row in enumerate(lists, 1)]
    reader = open_run(write_rows(tmp_path / "msms.txt", [[*COLUMNS, *names], *rows]))
    [block] = reader.blocks(2**20)
    features = dict(zip(reader.features, block.features.tolist(), strict=True))
    listed = {name.removeprefix("listed:"): values for name, values in features.items() if name.startswith("listed:")}
    return listed, block.psms["ions"].to_pylist() if listed else None


def test_the_features_of_a_list_worked_by_hand(tmp_path):
    lists = ["y1;y2;y3*;y5;y4(2+);y2-NH3;b2;b3-H2O;a2", "100;25;25;4;16;10;9;6;5", "1;2;3;4;5;6;7;8;9"]
    features, [ions] = read(tmp_path, lists)
    expected = {
        "Matched_y+": 4 / 6,
        "Longest_y+": 3,
        "Intensity_y+": 154 / 200,
        "Matched_y++": 1 / 6,
        "Matched_b+": 1 / 6,
        "Matched_b++": 0,
        "Intensity_y_losses": 10 / 200,
        "Intensity_b_losses": 6 / 200,
        "lnMatchedIntensity": math.log(201),
        "FragmentErrorMedianPpm": 5,
        "FragmentErrorIqrPpm": 4,
    }
    assert {name: features[name][0] for name in expected} == pytest.approx(expected)
    by_bond = [[0, 0, 0, 0], [77, 51, 0, 0], [0, 0, 0, 102], [0, 128, 0, 0], [0, 128, 0, 0], [0, 255, 0, 0]]
    assert np.frombuffer(ions, np.uint8).reshape(6, 4).tolist() == by_bond


def test_etd_ions_decimal_commas_and_old_spellings_read_alike(tmp_path):
    plain = read(tmp_path, ["b2;b3;y3;y4(2+)", "1.5e+03;20;30.5;40", "-0.5;1;2;3"])
    old = ["Matches", "Intensities", "Mass Deviations [ppm]"]
    assert read(tmp_path, ["c2;cm3;z°3;z'4(2+)", "1,5E+03;20;30,5;40", "-0,5;1;2;3"], names=old) == plain


def test_lists_that_do_not_fit_are_missing_and_spare_the_other_rows(tmp_path):
    good = ["y1;y2;y99", "1;2;3", "0;0;0"]
    features, ions = read(tmp_path, ["y1;y2", "1", "0;0"], ["y1", "x", "0"], ["", "", ""], good)
    assert features["Longest_y+"] == pytest.approx([math.nan, math.nan, 0, 2], nan_ok=True)
    assert ions == [None, None, None, *read(tmp_path, good)[1]]


def test_names_without_intensities_give_no_features(tmp_path):
    assert read(tmp_path, ["y1"], names=["Matches"]) == ({}, None)


@pytest.fixture(scope="module")
def table():
    lines = gzip.decompress(data("maxquant/hela_msms.txt.gz").read_bytes()).decode().splitlines()
    return [line.split("\t") for line in lines[:1] + lines[1::6]]


def rescored(path, output, model=None, spectra=None, **settings):
    options = Settings(proteins=None, splits=1, **settings)
    return percogrid.run(path, output, name="x", model=model, spectra=spectra, settings=options).datasets["x"]


def test_a_model_trained_without_the_lists_finds_the_same_with_them(table, tmp_path):
    path = write_rows(tmp_path / "msms.txt", table)
    before = rescored(path, tmp_path / "before", reading=ReadSettings(fragment_features=False))
    assert not any(name.startswith("listed:") for name in before.summary["weights"])
    assert_same_tables(before, rescored(path, tmp_path / "after", model=before.path))


def test_lists_that_only_targets_have_are_left_out(table, tmp_path):
    header, *rows = table
    lists = [at for at, name in enumerate(header) if name.startswith(("Matches", "Intensities", "Mass Deviations"))]
    reverse = header.index("Reverse")
    blanked = [["" if row[reverse] and at in lists else text for at, text in enumerate(row)] for row in rows]
    leaky = rescored(write_rows(tmp_path / "leaky_msms.txt", [header, *blanked]), tmp_path / "leaky")
    path = write_rows(tmp_path / "msms.txt", table)
    without = rescored(path, tmp_path / "without", reading=ReadSettings(fragment_features=False))
    assert "unused-features" in {finding["code"] for finding in leaky.summary["findings"]}
    assert leaky.psms(0.01)["psm_id"].equals(without.psms(0.01)["psm_id"])
    honest = rescored(path, tmp_path / "honest")
    assert {"listed:Longest_y+", "run:SpectralAngle"} <= set(honest.summary["weights"])


def test_spectra_take_the_place_of_the_lists_among_the_ions(table, tmp_path):
    header, *rows = table
    at = {name: header.index(name) for name in ("Raw file", "Scan number", "m/z", "Charge", "Masses", "Type")}
    rows = [row for row in rows if "SECPEP" not in row[at["Type"]]]
    folder = tmp_path / "spectra"
    folder.mkdir()
    with (folder / f"{rows[0][at['Raw file']]}.mgf").open("w") as file:
        for row in rows:
            peaks = "".join(f"{mz} 100\n" for mz in row[at["Masses"]].split(";") if mz)
            file.write(f"BEGIN IONS\nSCANS={row[at['Scan number']]}\nPEPMASS={row[at['m/z']]}\n{peaks}END IONS\n")
    other = [["other", *row[1:]] for row in rows[:40]]
    for name, content in (("one", rows), ("two", rows + other)):
        path = write_rows(tmp_path / f"{name}_msms.txt", [header, *content])
        result = rescored(path, tmp_path / name, spectra=folder, allow_same_spectra=True)
        stored = [read_part(part) for part in (tmp_path / name / ".percogrid" / "runs").rglob("part-*")]
        [ions] = [part["ions"].to_pylist() for part in stored if "feature:matched_y+" in part.column_names]
        assert set(b"".join(ions)) == {0, 255}  # all peaks of these spectra are equally high
        assert {"listed:Longest_y+", "Longest_y+"} <= set(result.summary["weights"])
