"""The files that come with a search: its spectra, a manifest, a table of samples and a file of settings."""

import gzip
import re
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pytest
from pyteomics import mass

import percogrid
from percogrid import InputError, ProteinSettings, Settings, UsageError
from percogrid.engine.chemistry.ions import Candidate
from percogrid.engine.confinement import ANYWHERE
from percogrid.engine.features.library import SpectrumLibrary
from percogrid.engine.features.resolution import fragment_tolerance
from percogrid.engine.formats.spectra.files import Spectrum, read_spectra
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.formats.tables.samples import read_samples
from percogrid.engine.formats.text.toml import read_toml
from percogrid.engine.naming.files import plain_name
from percogrid.engine.study.sample_columns import readable, sample_of_each
from percogrid.engine.study.samples import KnownRun, runs_meant
from percogrid.scheduler.planning.datasets import make_run
from percogrid.scheduler.planning.manifest import read_manifest
from support import assert_same_tables, case, percogrid_command, read_rows

QUICK = Settings(preset="classic", iterations=3, proteins=None, leak_guard=False)


def rescored(search, folder, settings=QUICK, **more):
    [result] = percogrid.run(search, folder, settings=settings, **more).datasets.values()
    return result


def codes(result):
    return {finding["code"] for finding in result.summary["findings"]}


def files_in_export(result, folder, **more):
    rows = read_rows(percogrid.export(result, folder / "lfq.tsv", format="flashlfq", q=0.1, **more)[0])
    return {row[0] for row in rows[1:]}


def unpacked(name):
    return gzip.decompress(case(name).read_bytes()).decode()


# Spectra


def test_ms3_scans_do_not_set_the_tolerance(tmp_path):
    results = [
        rescored(case("ms3/run.pin"), tmp_path / name, Settings(proteins=None), spectra=case(f"ms3/{name}.mzML.gz"))
        for name in ("with_ms3", "only_ms2")
    ]
    assert [result.summary["runs"][0]["fragment_tolerance"] for result in results] == ["0.5Da", "0.5Da"]
    assert_same_tables(*results)
    assert len(results[0].psms(0.01)) >= 260


def simulated(count, error, is_right=True, lowest_mz=100):
    """Peptides, each with a spectrum of noise, the y1 ion and, if it is right, most of its b and y ions."""
    rng = np.random.default_rng([count, int(error * 1000), is_right])
    for _ in range(count):
        peptide = "".join(rng.choice(list("ADEFGLNPQSTVY"), 13)) + "K"
        ions = [mass.fast_mass(peptide[:at], ion_type="b", charge=1) for at in range(1, 14)]
        ions += [mass.fast_mass(peptide[at:], ion_type="y", charge=1) for at in range(1, 13)]
        ions = np.array([147.1128, *(ion for ion in ions if is_right and rng.random() < 0.8)])
        mz = np.concatenate([ions + rng.normal(0, error, len(ions)), rng.uniform(100, 1500, 100)])
        mz = np.sort(mz[mz > lowest_mz])
        yield peptide, Spectrum(mz=mz, intensities=np.ones(len(mz)))


ORBITRAP = {"error": 0.002}
ION_TRAP = {"error": 0.12, "lowest_mz": 250}


@pytest.mark.parametrize(
    ("matched", "unmatched", "tolerance"),
    [
        ([ION_TRAP], [ORBITRAP], "0.5Da"),  # as in an MGF, where MS3 scans have no level
        ([ORBITRAP], [{"error": 0.12}] * 3, "0.02Da"),
        ([ORBITRAP, ORBITRAP, ION_TRAP], [], "0.5Da"),
        ([ORBITRAP | {"lowest_mz": 250}], [], "0.02Da"),
        ([ORBITRAP | {"is_right": False}], [], "0.02Da"),
        ([{"error": 0.12, "is_right": False}], [ORBITRAP] * 3, "0.5Da"),
        ([], [ORBITRAP], "0.5Da"),
    ],
)
def test_the_tolerance_is_that_of_the_matched_spectra(tmp_path, matched, unmatched, tolerance):
    pairs = [pair for kind in [*matched, *unmatched] for pair in simulated(60, **kind)]
    library = SpectrumLibrary([spectrum for _, spectrum in pairs], tmp_path)
    matches = [Candidate(peptide, {}, 2, at) for at, (peptide, _) in enumerate(pairs[: 60 * len(matched)])]
    assert fragment_tolerance(matches, library) == tolerance


def test_a_uv_spectrum_changes_nothing(tmp_path):
    control = tmp_path / "run.mzML"
    control.write_text(re.sub(r".*electromagnetic.*\n", "", unpacked("uv_trace/run.mzML.gz")))
    with_uv = rescored(case("uv_trace/run.pin"), tmp_path / "uv", spectra=case("uv_trace/run.mzML.gz"))
    assert_same_tables(with_uv, rescored(case("uv_trace/run.pin"), tmp_path / "control", spectra=control))
    assert files_in_export(with_uv, tmp_path) == {"run"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"electromagnetic radiation spectrum": "absorption spectrum", "wavelength array": "m/z array"},
        {"electromagnetic radiation spectrum": "total ion current", "wavelength array": "time array"},
        {'electromagnetic radiation spectrum" value=""': 'ms level" value="1"'},
    ],
)
def test_what_is_no_mass_spectrum_keeps_its_position(tmp_path, changes):
    lines = unpacked("uv_trace/run.mzML.gz").splitlines()
    other = lines.pop(-2)
    for old, new in changes.items():
        assert old in other
        other = other.replace(old, new)
    first = next(at for at, line in enumerate(lines) if line.startswith("<spectrum "))
    path = tmp_path / "run.mzML"
    path.write_text("\n".join([*lines[:first], other, *lines[first : first + 2], lines[-1]]))
    spectra = list(read_spectra(path))
    assert [(spectrum.level, spectrum.scan) for spectrum in spectra] == [(0, None), (2, 1), (2, 2)]
    library = SpectrumLibrary(spectra, tmp_path)
    assert not library.has_survey_scans
    assert library.find([None], np.array([3]), np.array([1548.7753])).tolist() == [2]


# Names


def test_sages_encoded_names_find_spectra_and_samples(tmp_path):
    folder = case("sage_names")
    search = folder / "results.sage.tsv"
    result = rescored(search, tmp_path / "out", spectra=folder / "spectra", samples=folder / "samples.tsv")
    samples = {run["name"]: run["sample"]["condition"] for run in result.summary["runs"]}
    assert samples == {"liver 1": "fed", "liver 2": "fasted"}
    assert "missing-spectra" not in codes(result)
    bare = rescored(search, tmp_path / "bare")
    for more in ({}, {"spectra": folder / "spectra"}):
        assert files_in_export(bare, tmp_path, **more) == {"liver 1", "liver 2"}
        (tmp_path / "lfq.tsv").unlink()


@pytest.mark.parametrize(("folder", "file"), [("converted", "liver"), ("from_raw", "liver_uncalibrated")])
def test_fragpipes_names_are_paired(tmp_path, folder, file):
    names = case("fragpipe_names")
    control = rescored(names / "plain", tmp_path / "control", spectra=names / "converted")
    assert_same_tables(control, rescored(names / "plain", tmp_path / "plain", spectra=names / folder))
    edited = rescored(names / "edited", tmp_path / "edited", spectra=names / folder)
    assert sorted(edited.psms(1)["score"].to_pylist()) == sorted(control.psms(1)["score"].to_pylist())
    bare = rescored(names / "edited", tmp_path / "bare")
    assert files_in_export(bare, tmp_path, spectra=names / folder) == {file}


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("file:///data/M%C3%BCller%20%231.mzML.gz", "Müller #1"),
        ("C:\\raw\\HeLa_0.5ug.d\\", "HeLa_0.5ug"),
        *((name, name) for name in ("5%FA", "10%ACN", "30%B", "10%35min", "a 5%20min")),
    ],
)
def test_only_what_an_encoder_wrote_is_decoded(given, name):
    assert plain_name(given) == name


@pytest.mark.parametrize(
    ("name", "files", "closest"),
    [
        ("a_edited", ["a.mzML", "a_uncalibrated.mzML", "a_1.mzML"], ["a.mzML"]),
        ("a_edited", ["a.mzML", "a_edited_uncalibrated.mzML"], ["a_edited_uncalibrated.mzML"]),
        ("a_rank2_edited", ["A.MZML.gz", "a.raw"], ["A.MZML.gz"]),
        ("a", ["a.mgf", "a.mzML", "a.mzML.gz"], ["a.mzML"]),
        ("a.mgf", ["a.mgf", "a.mzML"], ["a.mgf"]),
        ("a", ["A.mzML", "a.mzML"], ["a.mzML"]),
        ("a%2520b.mzML", ["a%20b.mzML"], ["a%20b.mzML"]),
        ("M%C3%BCller.raw", ["Mu\u0308ller.mzML"], ["Mu\u0308ller.mzML"]),
        ("a", ["a_calibrated.mzML", "a_uncalibrated.mzML"], ["a_calibrated.mzML", "a_uncalibrated.mzML"]),
        ("a_1", ["a.mzML", "a_10.mzML"], []),
    ],
)
def test_the_closest_spectrum_file(name, files, closest):
    assert [path.name for path in SpectrumFolder(map(PurePosixPath, files)).closest(name)] == closest


def test_two_spectrum_files_that_fit_alike_are_named(tmp_path):
    for name in ("a_calibrated.mzML", "a_uncalibrated.mzML", "b.mgf"):
        (tmp_path / name).touch()
    problems = []
    assert make_run(tmp_path / "b.light.pin", None, tmp_path, problems).spectra.name == "b.mgf"
    assert make_run(tmp_path / "a.pin", None, tmp_path, problems).spectra is None
    [problem] = problems
    assert "a_calibrated.mzML and a_uncalibrated.mzML" in problem


def test_a_row_that_names_a_run_in_full_keeps_it(tmp_path):
    (tmp_path / "samples.csv").write_text("run,gene\ncells.raw,wild\ncells_edited.raw,knocked out\n")
    rows = read_samples(tmp_path / "samples.csv", []).rows
    runs = [KnownRun("d", name, ()) for name in ("cells_edited", "cells")]
    assert list(runs_meant(rows, runs).values()) == [[1], [0]]
    assert list(runs_meant(rows, runs[:1]).values()) == [[], [0]]
    assert list(runs_meant(rows[:1], runs[:1]).values()) == [[0]]


# Manifests and tables of samples


def manifest_of(path):
    """The runs, and the lines that are named in warnings and in refusals."""
    problems = []
    datasets = read_manifest(path, problems, ANYWHERE)
    findings = [finding for dataset in datasets for finding in dataset.findings]
    warned = " ".join(finding["message"] for finding in findings if finding["code"] == "rows-as-comments")
    refused = [int(re.search(r", line (\d+)", problem)[1]) for problem in problems]
    runs = "".join(run.name[-1] for dataset in datasets for run in dataset.runs)
    return runs, [int(line) for line in re.findall(r"line (\d+)", warned)], refused


def test_the_rows_of_the_manifests_are_read_or_named():
    assert manifest_of(case("manifests/hash.csv")) == ("123", [], [])
    assert manifest_of(case("manifests/ditto.tsv")) == ("", [], [2])


@pytest.mark.parametrize(
    ("text", "runs", "warned", "refused"),
    [
        ('dataset,target\n# a 5" plate\n#\n# by Ann, 2024\n"# one, two",\n#dataset,target\nx,a.pin', "a", [], []),
        ("dataset,target\nx,a.pin\n#x,b.pin\n# x,c.pin", "a", [3, 4], []),
        ("animal,dataset,target\n#REF!,x,a.pin\n#13,x,b.pin\n# 14, x, c.pin", "a", [3, 4], []),
        ('dataset,target,note\nx,a.pin,"one\ntwo, three, four"\nx,b.pin,5" plate', "ab", [], []),
        ('note,dataset,target\n"one\n# two",x,a.pin', "a", [], []),
        ('dataset,target,note\nx,a.pin,"big\nx,b.pin\nx,c.pin,5"', "", [], [2]),
        ('dataset, target, note\nx, a.pin, "big\nx, b.pin, "small"', "", [], [2]),
        ('note;dataset;target\n";x;a.pin\n";x;b.pin', "", [], [2]),
        ('dataset,target,age,sex\nx,a.pin,3,f\nx,b.pin,","', "", [], [3]),
    ],
)
def test_no_row_of_a_manifest_vanishes(tmp_path, text, runs, warned, refused):
    for name in "abc":
        (tmp_path / f"{name}.pin").touch()
    (tmp_path / "manifest.csv").write_text(text)
    assert manifest_of(tmp_path / "manifest.csv") == (runs, warned, refused)


def test_dataset_names_that_look_alike_are_one_or_else_refused(tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.pin").touch()
    path = tmp_path / "manifest.csv"
    path.write_text("dataset,target\nMüller,a.pin\nMu\u0308ller,b.pin\nMüller.,c.pin", "utf-8")
    problems = []
    assert [len(dataset.runs) for dataset in read_manifest(path, problems, ANYWHERE)] == [2, 1]
    assert ["line 4" in problem for problem in problems] == [True]


def test_no_row_of_a_table_of_samples_vanishes(tmp_path):
    path = tmp_path / "samples.csv"
    path.write_text('animal,run\n# weighed by Ann\n#N/A,a\n"#2",b\n#3,c\n')
    table = read_samples(path, [])
    assert [row.run for row in table.rows] == ["a", "b"]
    assert [(finding["code"], "line 5" in finding["message"]) for finding in table.findings] == [
        ("rows-as-comments", True)
    ]
    path.write_text('run,note\na,"\nb,"\n')
    problems = []
    assert read_samples(path, problems) is None
    assert "line 2" in problems[0]


@pytest.mark.parametrize(
    ("table", "by", "columns"),
    [
        ("anonymized", "individual", ["s1", "s2", "s3", "s4"]),
        ("anonymized", "cleavage agent details", ["NT=Trypsin; AC=MS:1001251"]),
        ("case", "disease", ["Colitis", "Normal"]),
    ],
)
def test_sdrf_adds_up_only_what_is_the_same(tmp_path, table, by, columns):
    result = rescored(case("sdrf/runs"), tmp_path / "out", samples=case(f"sdrf/{table}.sdrf.tsv"))
    written = percogrid.export(result, tmp_path / "matrices", format="matrices", by=by, q=0.1)
    header = read_rows(written[0])[0]
    assert header[-len(columns) :] == columns


@pytest.mark.parametrize(
    ("column", "cells", "samples", "warnings"),
    [
        ("characteristics[individual]", ["Anonymized", "pooled", "pooled", "NT=not available"], 4, 1),
        ("characteristics[pooled sample]", ["pooled", "pooled", "not pooled"], 2, 0),
        ("comment[enzyme]", ["NT=Trypsin; AC=MS:1001251", "AC=MS:1001251;NT=trypsin", "Trypsin", "NT=Lys-C"], 2, 0),
        ("comment[modification]", ["NT=Oxidation; TA=M", "NT=Oxidation; TA=P"], 2, 0),
    ],
)
def test_the_values_of_sdrf(tmp_path, column, cells, samples, warnings):
    lines = [f"comment[data file]\t{column}", *(f"{at}.raw\t{cell}" for at, cell in enumerate(cells))]
    (tmp_path / "sdrf.tsv").write_text("\n".join(lines))
    runs = {row.run: dict(row.cells) for row in read_samples(tmp_path / "sdrf.tsv", []).rows}
    _, found, said = sample_of_each(runs, column)
    assert (len(found), len(said)) == (samples, warnings)


def test_terms_are_shown_by_name():
    assert readable("NT=Oxidation; TA=M; NT=TMT6plex; AC=UNIMOD:737; other") == "Oxidation; TMT6plex; other"


# Settings


def values(count):
    return [round(0.9 * (at + 1) / count, 6) for at in range(count)]


def test_a_grid_has_a_limit(tmp_path, study):
    flags = [part for name in ("alpha", "beta", "gamma") for part in (f"--{name}", ",".join(map(str, values(1000))))]
    done = percogrid_command("run", study[0], "-o", tmp_path / "out", *flags)
    assert done.returncode == 2
    assert "the limit is 200" in done.stderr
    assert not (tmp_path / "out").exists()
    largest = ProteinSettings(alpha=values(200), beta=values(100))
    with pytest.raises(UsageError, match="the limit is 20,000"):
        replace(largest, gamma=values(2))


def test_a_value_nested_thousands_deep_is_refused():
    nested = []
    for _ in range(5000):
        nested = [nested]
    for kind, name in ((ProteinSettings, "alpha"), (Settings, "preset"), (Settings, "fail_on"), (Settings, "strict")):
        with pytest.raises(UsageError, match=name):
            kind(**{name: nested})


@pytest.mark.parametrize(
    "text",
    [
        "seed = " + "[" * 5000 + "]" * 5000,
        "seed = " + "[" * 40 + "]" * 40,
        "seed = " + "{a = " * 5000 + "1" + "}" * 5000,
        "a." * 100_000 + "seed = 1",
        "[" + "'a' . " * 100_000 + "b]",
        "# a comment\n" * 100_000,
    ],
    ids=["arrays", "fewer arrays", "tables", "key", "heading", "size"],
)
def test_toml_has_limits(tmp_path, text):
    (tmp_path / "settings.toml").write_text(text)
    with pytest.raises(InputError, match=r"settings\.toml: .* the limit of"):
        read_toml(tmp_path / "settings.toml")


def test_the_command_refuses_deep_toml(tmp_path, study):
    (tmp_path / "deep.toml").write_text("seed = " + "[" * 5000 + "]" * 5000)
    done = percogrid_command("run", study[0], "-o", tmp_path / "out", "--config", tmp_path / "deep.toml")
    assert done.returncode == 2
    assert "limit of 32" in done.stderr
