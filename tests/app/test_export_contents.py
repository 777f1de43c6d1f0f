"""Each export holds what was accepted, with the numbers of the Parquet tables, as other people's code reads it."""

import json
from pathlib import Path

import psims
import pyarrow.parquet as pq
import pytest
from lxml import etree
from pyteomics import mztab

import percogrid
from percogrid import InputError, Settings, UsageError
from percogrid.engine.errors import UnsoundResultError
from percogrid.nodes.store.best_rows import best_protein_matrix
from percogrid.nodes.store.matrices import Matrices
from spreadsheets import dict_rows, records_of, sheets_of
from support import ROOT, data, percogrid_command, write_rows

OUTPUTS = {
    "mzid": "x.mzid",
    "mztab": "x.mzTab",
    "pepxml": "x.pep.xml",
    "flashlfq": "lfq.tsv",
    "xlsx": "x.xlsx",
    "tsv": "tables",
    "matrices": "matrices",
}


def exported(result, folder, format, **options):
    return percogrid.export(result, folder / OUTPUTS[format], format=format, overwrite=True, **options)


def mzid_tree(path):
    tree = etree.parse(path)
    etree.XMLSchema(file=str(next(Path(psims.__file__).parent.rglob("mzIdentML1.2.0.xsd")))).assertValid(tree)
    return tree


def params(element, path="{*}*"):
    return {param.get("name"): param.get("value") for param in element.iterfind(path)}


def mztab_sections(path):
    with path.open(encoding="utf-8") as file:
        tables = mztab.MzTab(file, table_format="dict")
    return tables.protein_table["rows"], tables.spectrum_match_table["rows"]


class Tables:
    """What is accepted at 1%, worked out from the Parquet files alone."""

    def __init__(self, result):
        self.result = result
        self.rows = {level: pq.read_table(result.path / f"{level}.parquet").to_pylist() for level in result.levels}
        self.accepted = {
            level: [row for row in rows if not row["is_decoy"] and row.get("group_q_value", row["q_value"]) <= 0.01]
            for level, rows in self.rows.items()
        }
        self.peptides = {row["proforma"]: row for row in self.accepted["peptides"]}
        self.psms = {row["psm_id"]: row for row in self.accepted["psms"] if row["proforma"] in self.peptides}
        self.group_of = {name: group for group in self.accepted["proteins"] for name in group["proteins"]}

    def proteins_of(self, psm):
        return set(self.peptides[psm["proforma"]]["proteins"]) & self.group_of.keys()


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """One folder for both jobs, so that the second reuses what the first has read. Reading is most of the time."""
    return tmp_path_factory.mktemp("pyro")


@pytest.fixture(scope="module", params=[None, "charge"])
def pyrococcus(request, output):
    settings = Settings(preset="classic", fdr_groups=request.param)
    search = data("pyrococcus/msgfplus.mzid.gz")
    fasta = data("pyrococcus/pyro_crap.fasta.gz")
    [result] = percogrid.run(search, output, settings=settings, fasta=fasta, overwrite=True).datasets.values()
    tables = Tables(result)
    assert 5000 < len(tables.psms) < len(tables.accepted["psms"])
    assert (len(tables.accepted["peptides"]) != len(result.peptides(0.01))) == bool(request.param)
    return tables


@pytest.mark.slow
def test_mztab_has_the_accepted_rows_and_the_tables_numbers(pyrococcus, tmp_path):
    proteins, psms = mztab_sections(exported(pyrococcus.result, tmp_path, "mztab")[0])
    columns = ["best_search_engine_score[1]", "best_search_engine_score[2]", "best_search_engine_score[3]"]
    assert [[row[name] for name in ("accession", *columns, "protein_coverage")] for row in proteins] == [
        [group["proteins"][0], group["q_value"], group["probability"], group["pep"], group["coverage"]]
        for group in pyrococcus.accepted["proteins"]
    ]
    assert {(row["opt_global_psm_id"], row["accession"]) for row in psms} == {
        (name, protein) for name, psm in pyrococcus.psms.items() for protein in pyrococcus.proteins_of(psm) or [None]
    }
    for row in psms:
        psm = pyrococcus.psms[row["opt_global_psm_id"]]
        assert [row[f"search_engine_score[{at}]"] for at in (1, 2, 3)] == [psm["q_value"], psm["pep"], psm["score"]]
        assert row.get("opt_global_group_q_value") == psm.get("group_q_value")


@pytest.mark.slow
def test_mzid_has_all_rows_and_only_accepted_targets_pass(pyrococcus, tmp_path):
    tree = mzid_tree(exported(pyrococcus.result, tmp_path, "mzid")[0])
    items = {item.get("name"): item for item in tree.iterfind(".//{*}SpectrumIdentificationItem")}
    assert len(items) == len(pyrococcus.rows["psms"])
    for psm in pyrococcus.rows["psms"]:
        values = params(items[psm["psm_id"]])
        assert [float(values["PSM-level q-value"]), float(values["percolator:PEP"])] == [psm["q_value"], psm["pep"]]
    assert {name for name, item in items.items() if item.get("passThreshold") == "true"} == pyrococcus.psms.keys()

    accessions = {entry.get("id"): entry.get("accession") for entry in tree.iterfind(".//{*}DBSequence")}
    groups = tree.findall(".//{*}ProteinAmbiguityGroup")
    assert len(groups) == len(pyrococcus.rows["proteins"])
    for element, group in zip(groups, pyrococcus.rows["proteins"], strict=True):
        members = element.findall("{*}ProteinDetectionHypothesis")
        values = params(element, ".//{*}*[@value]")
        passes = str(not group["is_decoy"] and group["q_value"] <= 0.01).lower()
        assert [accessions[member.get("dBSequence_ref")] for member in members] == group["proteins"]
        assert {values["protein group passes threshold"], *(member.get("passThreshold") for member in members)} == {
            passes
        }
        assert float(values["protein group-level q-value"]) == group["q_value"]
        assert float(values["protein group-level PEP"]) == group["pep"]
        assert values.get("sequence coverage") == (None if group["coverage"] is None else str(100 * group["coverage"]))
    count = params(tree.find(".//{*}ProteinDetectionList"))["count of identified proteins"]
    assert int(count) == len(pyrococcus.accepted["proteins"])
    # At 5% some decoy groups are within the threshold, and still do not pass it.
    assert any(group["is_decoy"] and group["q_value"] <= 0.05 for group in pyrococcus.rows["proteins"])
    wider = etree.parse(exported(pyrococcus.result, tmp_path, "mzid", q=0.05)[0])
    passing = [
        member for member in wider.iterfind(".//{*}ProteinDetectionHypothesis") if member.get("passThreshold") == "true"
    ]
    assert passing and not any(
        accessions[member.get("dBSequence_ref")].lower().startswith("decoy") for member in passing
    )


@pytest.mark.slow
def test_pepxml_has_the_accepted_psms_and_with_all_the_others(pyrococcus, tmp_path):
    found = []
    for hit in etree.parse(exported(pyrococcus.result, tmp_path, "pepxml")[0]).iterfind(".//{*}search_hit"):
        scores = params(hit, "{*}search_score")
        names = {entry.get("protein") for entry in [hit, *hit.iterfind("{*}alternative_protein")]} - {""}
        found.append(
            (hit.get("peptide"), float(scores["percolator_qvalue"]), float(scores["percolator_PEP"]), sorted(names))
        )
    expected = [
        (psm["sequence"], psm["q_value"], psm["pep"], sorted(pyrococcus.proteins_of(psm)))
        for psm in pyrococcus.psms.values()
    ]
    assert sorted(found) == sorted(expected)
    whole = etree.parse(exported(pyrococcus.result, tmp_path, "pepxml", all=True)[0])
    assert len(whole.findall(".//{*}search_hit")) == len(pyrococcus.rows["psms"])


@pytest.mark.slow
def test_flashlfq_gets_each_accepted_group_under_one_name(pyrococcus, tmp_path):
    rows = dict_rows(
        exported(pyrococcus.result, tmp_path, "flashlfq", spectra=data("pyrococcus/Velos005137.mgf.gz"))[0]
    )
    found = [(row["Base Sequence"], sorted(filter(None, row["Protein Accession"].split(";")))) for row in rows]
    expected = [
        (psm["sequence"], sorted({pyrococcus.group_of[name]["proteins"][0] for name in pyrococcus.proteins_of(psm)}))
        for psm in pyrococcus.psms.values()
    ]
    assert sorted(found) == sorted(expected)


@pytest.mark.slow
def test_the_workbook_and_tsv_have_each_accepted_list(pyrococcus, tmp_path):
    sheets = sheets_of(exported(pyrococcus.result, tmp_path, "xlsx")[0])
    paths = {path.stem: path for path in exported(pyrococcus.result, tmp_path, "tsv", q=0.01)}
    assert paths.keys() == {*pyrococcus.accepted, "genes", "sites", "peptide_groups", "peptide_genes", "peptide_sites"}
    for level, rows in pyrococcus.accepted.items():
        path = paths[level]
        names = ["q_value", "pep", "coverage" if level == "proteins" else "score"]
        expected = [[row[name] for name in names] for row in rows]
        assert [[row[name] for name in names] for row in records_of(sheets[level])] == expected
        assert [[float(row[name]) if row[name] else None for name in names] for row in dict_rows(path)] == expected
    [run] = pyrococcus.result.runs
    matrix = records_of(sheets["peptide_matrix"])
    assert [row["proforma"] for row in matrix] == list(pyrococcus.peptides)
    assert sum(row[run] for row in matrix) == len(pyrococcus.psms)
    counts = {row["A"]: row.get("B") for row in sheets["summary"]}
    assert [counts[level] for level in pyrococcus.accepted] == list(map(len, pyrococcus.accepted.values()))
    assert {finding["code"] for finding in pyrococcus.result.findings} <= counts.keys()


def test_no_psm_counts_twice_in_a_protein_matrix(pooled, tmp_path):
    def total(name):
        return sum(int(row[run]) for row in dict_rows(tmp_path / "matrices" / name) for run in pooled.runs)

    exported(pooled, tmp_path, "matrices")
    tables = Tables(pooled)
    reported = {
        name: row["group"]
        for row in tables.rows["proteins"]
        for name in row["proteins"]
        if row["explained_by"] is None and not row["is_decoy"]
    }
    groups = [
        {reported.get(name) for name in tables.peptides[psm["proforma"]]["proteins"]} - {None}
        for psm in tables.psms.values()
    ]
    accepted = {group["group"] for group in tables.accepted["proteins"]}
    assert any(len(matched) > 1 for matched in groups)
    assert total("protein_matrix.tsv") == sum(len(matched) == 1 and matched <= accepted for matched in groups)
    assert total("peptide_matrix.tsv") == len(groups)

    best = best_protein_matrix(Matrices.of(pooled.path, pooled.summary), pooled.summary).to_pylist()
    cells = {row["group"]: [row[run] for run in pooled.runs] for row in pooled.protein_matrix().to_pylist()}
    best = [row for row in best if row["group"] in accepted]
    assert [[row[run] for run in pooled.runs] for row in best] == [cells[row["group"]] for row in best] != []


@pytest.fixture(scope="module")
def incomplete():
    results = (percogrid.open_result(path.parent) for path in sorted(ROOT.glob("tests/fixtures/**/summary.json")))
    return next(result for result in results if not result.complete)


@pytest.fixture(scope="module")
def unsound(study, tmp_path_factory):
    settings = Settings(preset="classic", iterations=1, decoy_ratio=3)
    return percogrid.run(study[0], tmp_path_factory.mktemp("unsound"), settings=settings).datasets["sim0001"]


@pytest.mark.parametrize("format", OUTPUTS)
def test_an_unsound_result_is_refused_or_else_marked_in_every_file(format, unsound, tmp_path, caplog):
    result = unsound
    with pytest.raises(UnsoundResultError):
        exported(result, tmp_path, format)
    assert not list(tmp_path.iterdir())

    caplog.clear()
    for path in exported(result, tmp_path, format, strict=False):
        if format == "xlsx":
            summary, *others = sheets_of(path).values()
            assert summary[0]["A"] == result.verdict.headline
            assert [{row["verdict"] for row in records_of(sheet)} for sheet in others] == [{"NOT TRUSTED"}] * 5
        elif format == "mzid":
            marks = mzid_tree(path).iterfind(".//{*}userParam[@name='verdict']")
            assert [mark.get("value") for mark in marks] == result.verdict.lines
        elif format == "pepxml":
            assert params(etree.parse(path).find(".//{*}search_summary"))["verdict"] == result.verdict.headline
        elif format == "mztab":
            assert f"\nCOM\t{result.verdict.headline}\n" in path.read_text("utf-8") and all(mztab_sections(path))
        else:
            rows = dict_rows(path)
            assert {row["verdict"] for row in rows} == {"NOT TRUSTED"}
            assert "_matrix" not in path.name or list(rows[0])[-2:] == ["verdict", *result.runs]
    logged = [record.finding for record in caplog.records if hasattr(record, "finding")]
    assert logged[: len(result.verdict.findings)] == list(result.verdict.findings)


def test_the_stand_ins_pepxml_carries_the_verdict(rows, tmp_path):
    fewer_decoys = [row for number, row in enumerate(rows) if row[1] != "-1" or number % 8 < 2]
    pin = write_rows(tmp_path / "a.pin", fewer_decoys)
    done = percogrid_command(
        "percolator", "--no-analytics", "--no-terminate", "-Y", "-U", "-Q", tmp_path / "x.pep.xml", pin
    )
    summary = etree.parse(tmp_path / "x.pep.xml").find(".//{*}peptideprophet_summary")
    assert done.returncode == 0 and summary.get("options").startswith("NOT TRUSTED")


def test_the_command_prints_its_outcome_as_json(incomplete, tmp_path):
    def outcome(*options):
        done = percogrid_command("export", incomplete.path, "--json", *options)
        printed = json.loads(done.stdout)
        assert printed["status"] == done.returncode and printed["ok"] == (printed["error"] is None)
        return done.returncode, printed["files"], {finding["code"] for finding in printed["findings"]}

    path = tmp_path / "x.mzTab"
    assert outcome("-o", path) == (1, [], {"missing-run"})
    assert outcome("-o", tmp_path / "x.blib") == (2, [], set())
    status, files, codes = outcome("-o", path, "--no-strict", "--all")
    assert (status, files) == (0, [str(path)]) and {"missing-run", "unfit-for-archive"} <= codes


@pytest.mark.parametrize(
    "summary",
    sorted(ROOT.glob("tests/fixtures/**/summary.json")),
    ids=lambda path: path.parent.relative_to(ROOT).as_posix(),
)
def test_the_stored_results_of_each_release_export(summary, tmp_path):
    result = percogrid.open_result(summary.parent, strict=False)
    [workbook] = exported(result, tmp_path, "xlsx", all=True)
    paths = {path.name.partition(".")[0]: path for path in exported(result, tmp_path, "tsv")}
    sheets = sheets_of(workbook)
    for level in result.levels:
        assert len(dict_rows(paths[level])) == len(sheets[level]) - 1 == len(getattr(result, level)())
    if "psms" in result.levels:
        counts = [
            len(mzid_tree(exported(result, tmp_path, "mzid")[0]).findall(".//{*}SpectrumIdentificationItem")),
            len(etree.parse(exported(result, tmp_path, "pepxml", all=True)[0]).findall(".//{*}search_hit")),
            len({row["PSM_ID"] for row in mztab_sections(exported(result, tmp_path, "mztab", all=True)[0])[1]}),
            len(dict_rows(exported(result, tmp_path, "flashlfq", all=True)[0])),
        ]
        assert counts == [len(result.psms())] * 4


def test_one_accepted_psm_that_cannot_be_written_fails_the_export(rows, single, tmp_path, caplog):
    def without_charge(psm):
        folder = tmp_path / psm["psm_id"]
        edited = [list(row) for row in rows]
        for row in (row for row in edited if row[2] == str(psm["scan"])):
            row[0] = f"odd{row[1]}x"
            for at, name in enumerate(rows[0]):
                row[at] = "0" if name.startswith("Charge") else row[at]
        settings = Settings(preset="classic", iterations=1, proteins=None)
        return percogrid.run(write_rows(folder / "a.pin", edited), folder / "out", settings=settings).datasets["a"]

    best, *_, worst = single.rows("psms")
    with pytest.raises(InputError, match=r"1 of \d+ accepted PSMs lack a charge.*--spectra"):
        exported(without_charge(best), tmp_path, "pepxml")
    assert not (tmp_path / OUTPUTS["pepxml"]).exists()
    exported(without_charge(worst), tmp_path, "pepxml", all=True)
    assert "rows-left-out" in [record.finding["code"] for record in caplog.records if hasattr(record, "finding")]


def test_an_export_of_nothing_says_what_to_try(single, tmp_path, caplog):
    with pytest.raises(InputError, match=r"--q 0\.05, or --all"):
        exported(single, tmp_path, "mztab", q=0)
    assert not list(tmp_path.iterdir())
    for format in ("mzid", "xlsx", "tsv", "matrices"):
        caplog.clear()
        exported(single, tmp_path, format, q=0)
        assert "nothing-accepted" in [record.finding["code"] for record in caplog.records]


@pytest.mark.parametrize(
    ("name", "format"),
    [
        *(
            (name, None)
            for name in ("x.blib", "x.csv", "x.sptxt", "x.xml", "x.h5", "x.gz", "x.blib.gz", "x.xlsx.gz", "out.v2")
        ),
        *(("x.blib", format) for format in OUTPUTS),
        *[("x.tsv", "mzid"), ("x.mzid", "tsv"), ("x.tsv", "matrices"), ("x.xlsx", "flashlfq"), ("x/", "mzid")],
    ],
)
def test_an_ending_that_is_not_the_formats_is_refused(single, tmp_path, name, format):
    with pytest.raises(UsageError):
        percogrid.export(single, f"{tmp_path}/{name}", format=format)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "format"), [("out.old/", None), ("made.before", None), ("out.v2", "tsv"), ("out", None)]
)
def test_a_folder_may_have_a_dot_in_its_name(single, tmp_path, name, format):
    (tmp_path / "made.before").mkdir()
    assert percogrid.export(single, f"{tmp_path}/{name}", format=format)[0] == tmp_path / name / "psms.tsv"
