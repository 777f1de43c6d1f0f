"""Text stays text: in TSV for programs, and in the workbook for spreadsheets."""

import csv
import io
import os
import shutil
import subprocess

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import percogrid
from percogrid import InputError
from percogrid.engine.formats.tables.scored import read_scored
from percogrid.engine.formats.text.formulas import unguarded
from percogrid.engine.formats.writers import xlsx
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.verdict import Verdict
from spreadsheets import dict_rows, records_of, sheets_of
from support import write_rows

INTACT = [
    *("SEPT2", "MARCH1", "2310009E13", "007", "1/2", "TRUE", "5'-NT", '"quoted', 'a"b', "#1", "β-actin", "-", "-1.5"),
    *("-.MEK.A", "-.M[15.99]EK.-", "-.M(ox)EK.A", "-.+42.011MEK.A", "[+42.01]-PEPK", "a=1", "_x0041_", "<r>a</r>"),
]
FORMULAS = [
    *("=1+1", "@SUM(A1)", "+cmd|'/C calc'!A0", "-2+3", '-HYPERLINK("x")', " =1", "\t=1", "\r=1", "\xa0+A1"),
    *("-.5+A1.B", "-.A+cmd|'/C calc'!A0.A", "\uff1d1+1"),
]


def read_back(table):
    text = b"".join(tsv_lines(table.schema, [table], None)).decode()
    return list(csv.reader(io.StringIO(text, newline=""), delimiter="\t", strict=True))


@pytest.mark.parametrize("cell", [*INTACT, "a\tb", "a\nb", "a\r\nb", "P1;=1+1", *FORMULAS])
def test_only_a_formula_is_guarded_in_any_cell_or_header(cell):
    expected = f"'{cell}" if cell in FORMULAS else cell
    table = pa.table({cell: [cell, None], "list": [[cell], []], "number": [-1.5, None]})
    assert read_back(table) == [[expected, "list", "number"], [expected, expected, "-1.5"], ["", "", ""]]


@given(st.lists(st.text('a=+-@.1"\t\n\r;, M', max_size=6), min_size=1))
def test_any_text_comes_back(cells):
    rows = read_back(pa.table({"text": cells, "number": range(len(cells))}))[1:]
    assert unguarded(pa.array([row[0] for row in rows])).to_pylist() == cells


@pytest.mark.parametrize("block_bytes", [50, 2**20])
def test_our_own_table_is_read_back_unchanged(tmp_path, block_bytes):
    names = [*INTACT, "=1+1", "-2+3", "[P1,P2]", "a;-1"]
    rows = [
        {"run": '"a\nb', "psm_id": f'x\n"\t{at}\n', "proforma": "MEK", "proteins": [name, "P1"]}
        | {"is_decoy": at % 2 == 0, "q_value": 0.5, "pep": 1 / (at + 3)}
        for at, name in enumerate(names)
    ]
    table = pa.Table.from_pylist(rows)
    path = tmp_path / "psms.tsv"
    path.write_bytes(b"".join(tsv_lines(table.schema, [table], None)))
    columns = ["proteins", "is_decoy", "pep"]
    assert (
        pa.concat_tables(read_scored(path, block_bytes)).select(columns).to_pylist()
        == table.select(columns).to_pylist()
    )


@pytest.fixture(scope="module")
def odd(study, tmp_path_factory):
    """A result with an odd name for its run, and for each of its most frequent proteins."""
    folder = tmp_path_factory.mktemp("odd")
    header, *rows = (line.split("\t") for line in study[0].read_text().splitlines())
    at = header.index("Proteins")
    accessions = [row[at] for row in rows if row[1] == "1"]
    frequent = sorted(set(accessions), key=lambda name: (-accessions.count(name), name))
    names = [
        "SEPT2",
        "2310009E13",
        "007",
        "1/2",
        "TRUE",
        "=1+1",
        "@SUM(A1)",
        "-2+3",
        'a"b',
        "β-actin",
        "_x0041_",
        "<r>a</r>",
    ]
    renamed = dict(zip(frequent, names, strict=False))
    rows = [[*row[:at], *(renamed.get(name, name) for name in row[at:])] for row in rows]
    job = percogrid.run(write_rows(folder / "=A1.pin", [header, *rows]), folder / "out", name="odd", tsv=True)
    assert set(names) <= set(job.datasets["odd"].proteins()["proteins"].combine_chunks().flatten().to_pylist())
    return job.datasets["odd"]


def test_a_jobs_text_tables_are_guarded_alike_and_give_the_same_proteins(odd, tmp_path):
    assert {row["run"] for row in dict_rows(odd.path / "psms.tsv")} == {"'=A1"}
    assert [row["run"] for row in dict_rows(odd.path.parent / "overview.tsv")] == ["", "'=A1"]
    assert list(dict_rows(odd.path / "protein_matrix.tsv")[0])[-1] == "'=A1"
    from_text = percogrid.infer_proteins(odd.path / "peptides.tsv", tmp_path / "text")
    from_parquet = percogrid.infer_proteins(odd.path / "peptides.parquet", tmp_path / "parquet")
    assert from_text.proteins().equals(from_parquet.proteins())
    sheets = sheets_of(percogrid.export(from_text, tmp_path / "x.xlsx", q=0.2)[0])
    assert list(sheets) == ["summary", "proteins"] and len(sheets["proteins"]) - 1 == len(from_text.proteins(0.2)) > 0


@pytest.mark.slow
def test_libreoffice_opens_the_workbook_with_odd_names_unchanged(odd, tmp_path):
    if not (shutil.which("soffice") and shutil.which("localc")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("LibreOffice Calc is not installed")
    [path] = percogrid.export(odd, tmp_path / "x.xlsx", all=True)
    every_sheet = "csv:Text - txt - csv (StarCalc):9,34,76,1,,0,false,true,false,false,false,-1"
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", every_sheet, "--outdir", tmp_path, path]
    subprocess.run(command, check=True, capture_output=True, timeout=180)
    for level in odd.levels:
        shown = dict_rows(tmp_path / f"x-{level}.csv")
        rows = list(odd.rows(level))
        assert [row["proteins"] for row in shown] == [";".join(row["proteins"]) for row in rows]
        assert [row.get("peptide") for row in shown] == [row.get("peptide") for row in rows]
        assert [float(row["q_value"]) for row in shown] == pytest.approx([row["q_value"] for row in rows])
    assert list(dict_rows(tmp_path / "x-protein_matrix.csv")[0])[-1] == "=A1"


def workbook_of(table, path, sparse_columns=0):
    with path.open("wb") as handle, xlsx.open_workbook(handle, path, Verdict("x", ())) as workbook:
        workbook.add_tables([xlsx.Sheet("rows", [table], sparse_columns)])
    return sheets_of(path), [finding["code"] for finding in workbook.findings]


def test_a_wide_matrix_leaves_only_its_zeros_empty(tmp_path):
    sheets, _ = workbook_of(
        pa.table({"group": [0, 1], "a": [0, 2], "b": [3, 0]}), tmp_path / "x.xlsx", sparse_columns=2
    )
    assert records_of(sheets["rows"]) == [{"group": 0, "a": None, "b": 3}, {"group": 1, "a": 2, "b": None}]


def test_rows_beyond_a_sheets_limit_go_on_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "MAX_ROWS", 4)
    sheets, codes = workbook_of(pa.table({"number": range(7)}), tmp_path / "x.xlsx")
    numbers = [[row["number"] for row in records_of(sheets[name])] for name in ("rows", "rows 2", "rows 3")]
    assert numbers == [[0, 1, 2], [3, 4, 5], [6]] and codes == ["workbook-limit"]


def test_a_text_beyond_a_cells_limit_is_kept_whole(tmp_path):
    texts = ["a" * 32_767, "b" * 32_768, "\U0001f9ec" * 20_000]
    sheets, codes = workbook_of(pa.table({"text": texts}), tmp_path / "x.xlsx")
    assert sheets["rows"][1]["A"] == texts[0] and "long_cells" in sheets["rows"][2]["A"]
    assert ["".join(row.values()) for row in sheets["long_cells"][1:]] == texts[1:] and codes == ["workbook-limit"]


def test_more_columns_than_a_sheet_holds_are_refused(tmp_path):
    with pytest.raises(InputError, match="16,385 columns"):
        workbook_of(pa.table({str(number): [0] for number in range(16_385)}), tmp_path / "x.xlsx")
