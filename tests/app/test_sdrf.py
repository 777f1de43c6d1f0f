"""The export as SDRF, and what `--samples` makes of it."""

import csv
import logging
import shutil

import pytest

import percogrid
from percogrid.engine.formats.tables.samples import read_samples
from percogrid.engine.quantification.design import isobaric_design, label_free_design, rows_of_runs
from percogrid.engine.study.samples import KnownRun, Samples
from support import case, data

QUICKLY = percogrid.Settings(preset="classic")
RUNS = ("s1", "s2", "s3", "s4")


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    """A function that gives four runs a sample table. Only the first call analyses them."""
    folder = tmp_path_factory.mktemp("described")

    def result_with(text):
        table = folder / "samples.tsv"
        table.write_text(text)
        job = percogrid.run(case("sdrf/runs"), folder / "out", settings=QUICKLY, samples=table, strict=False)
        return job.datasets["runs"], table

    return result_with


def exported(result, path):
    """The file's columns, each as its name and its cells."""
    percogrid.export(result, path, strict=False)
    with path.open(newline="", encoding="utf-8") as file:
        return [(name, cells) for name, *cells in zip(*csv.reader(file, delimiter="\t"), strict=True)]


def design_of(result, table, kind, reference=None):
    problems = []
    samples = Samples(read_samples(table, problems))
    assert not problems
    return kind(rows_of_runs(KnownRun.all_of(result.summary), samples), reference)


def tsv(*lines):
    return "".join(line.replace(",", "\t") + "\n" for line in lines)


def advice(caplog):
    findings = [record.finding for record in caplog.records if hasattr(record, "finding")]
    return " ".join(finding["message"] for finding in findings if finding["code"] == "unfit-for-archive")


@pytest.mark.parametrize("fractions", [("1", "2", "2", "1"), ("F10", "F2", "F2", ""), ("", "", "", "")])
def test_a_label_free_design_comes_back(fractions, described, tmp_path):
    names = ("#1", "#1", "#1", "=B")
    rows = [
        f'"{run}.raw","{name}",{fraction},+drug,Mus musculus,a {run}'
        for run, name, fraction in zip(RUNS, names, fractions, strict=True)
    ]
    result, table = described(tsv("run,sample,fraction,condition,species,comment", *rows))
    columns = dict(exported(result, tmp_path / "a.sdrf.tsv"))
    before, after = (design_of(result, path, label_free_design) for path in (table, tmp_path / "a.sdrf.tsv"))
    assert after.groups == before.groups and len(after.groups) == 2
    assert {sample["factor value[condition]"] for sample in after.samples.values()} == {"+drug"}
    assert columns["source name"] == ["#1", "#1", "#1", "'=B"]
    assert not any(line.startswith("#") for line in (tmp_path / "a.sdrf.tsv").read_text().splitlines())
    assert columns["comment[data file]"] == [f"{run}.raw" for run in RUNS]
    assert columns["characteristics[organism]"] == ["Mus musculus"] * 4
    assert columns["characteristics[biological replicate]"] == ["1", "1", "1", "2"]
    assert columns["comment[technical replicate]"] == ["1", "1", "2" if fractions[0] else "1", "1"]
    assert all(text.isdecimal() for text in columns["comment[fraction identifier]"])
    assert columns["comment[comment]"] == [f"a {run}" for run in RUNS]


def test_an_isobaric_design_comes_back(described, tmp_path):
    rows = [
        f"{run},{plex},{channel},{sample},{sample[:1]}"
        for run, plex in zip(RUNS, "AABB", strict=True)
        for channel, sample in (
            ("126", f"x{plex}"),
            ("127N", "empty"),
            ("127C", "empty"),
            ("128N", f"y{plex}"),
            ("131", "ref"),
        )
    ]
    result, table = described(tsv("run,plex,channel,sample,group", *rows))
    columns = dict(exported(result, tmp_path / "a.sdrf.tsv"))
    before, after = (design_of(result, path, isobaric_design, "ref") for path in (table, tmp_path / "a.sdrf.tsv"))
    assert after.groups == before.groups and [group.name for group in after.groups] == ["A", "B"]
    assert {name: sample["factor value[group]"] for name, sample in after.samples.items()} == {
        name: sample["group"] for name, sample in before.samples.items()
    }
    assert columns["comment[label]"] == ["TMT126", "TMT127N", "TMT127C", "TMT128N", "TMT131"] * 4
    assert len(set(zip(columns["source name"], columns["assay name"], strict=True))) == 20


def test_an_sdrf_is_kept_whole_and_in_order(described, tmp_path):
    header = "Source Name,Characteristics[Organism],characteristics[disease],Material Type,assay name"
    header += ",comment[modification parameters],comment[modification parameters],comment[MS2 analyzer type]"
    header += ",comment[data file],factor value[disease]"
    diseases = ("Colitis", "colitis", "normal", "anonymized")
    rows = [
        f"p{run},NT=Homo sapiens;AC=9606,{state},tissue,a{run},NT=Oxidation;TA=M,NT=Acetyl;TA=K,FT,{run}.raw,{state}"
        for run, state in zip(RUNS, diseases, strict=True)
    ]
    result, _ = described(tsv(header, *rows))
    columns = exported(result, tmp_path / "a.sdrf.tsv")
    given = [(name.lower(), cells) for name, *cells in zip(*(line.split(",") for line in (header, *rows)), strict=True)]
    assert [(name.lower(), cells) for name, cells in columns if name.lower() in dict(given)] == given
    names = [name for name, _ in columns]
    assay = names.index("assay name")
    assert names[0] == "source name" and names[assay + 1] == "technology type"
    assert all(name.startswith("comment[") for name in names[assay + 2 : -1])


def test_a_table_that_has_changed_is_not_believed(described, tmp_path, caplog):
    result, table = described(tsv("run,sample,tissue", *(f"{run}.raw,p{run},liver" for run in RUNS)))
    table.write_text(table.read_text().replace("liver", "brain"))
    columns = dict(exported(result, tmp_path / "a.sdrf.tsv"))
    assert columns["characteristics[organism part]"] == ["liver"] * 4
    assert columns["source name"] == [f"p{run}" for run in RUNS]
    assert str(table) in advice(caplog)


def test_without_samples_the_search_fills_what_it_can(tmp_path, caplog):
    caplog.set_level(logging.INFO, "percogrid")
    search = shutil.copy(data("mzid/comet_mzid12.mzid"), tmp_path)
    [result] = percogrid.run(search, tmp_path / "out", settings=QUICKLY, strict=False).datasets.values()
    columns = exported(result, tmp_path / "a.sdrf.tsv")
    cells = {name: text for name, [text] in columns}
    assert cells["comment[cleavage agent details]"] == "NT=Trypsin;AC=MS:1001251"
    assert (cells["comment[precursor mass tolerance]"], cells["comment[fragment mass tolerance]"]) == (
        "5 ppm",
        "0.01 Da",
    )
    assert [text for name, [text] in columns if name == "comment[modification parameters]"] == [
        "NT=Carbamidomethyl;AC=UNIMOD:4;MT=fixed;TA=C",
        "NT=Oxidation;AC=UNIMOD:35;MT=variable;TA=M",
    ]
    assert (cells["comment[data file]"], cells["comment[label]"]) == ("EXII07043std.mzML", "label free sample")
    assert (cells["comment[instrument]"], cells["characteristics[organism part]"]) == ("unknown", "not available")
    told = advice(caplog)
    assert "comment[instrument]" in told and "characteristics[organism]" in told and "cleavage" not in told


def test_labelled_peptides_are_not_called_label_free(tmp_path, caplog):
    job = percogrid.run(data("spectra/tmt_f13.pin.gz"), tmp_path / "out", settings=QUICKLY, strict=False)
    [result] = job.datasets.values()
    columns = exported(result, tmp_path / "a.sdrf.tsv")
    assert dict(columns)["comment[label]"] == dict(columns)["comment[cleavage agent details]"] == ["unknown"]
    assert ("comment[modification parameters]", ["NT=TMT6plex;AC=UNIMOD:737;MT=fixed;TA=K"]) in columns
    assert "comment[label]" in advice(caplog)
