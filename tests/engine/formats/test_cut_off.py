import gzip

import pytest
import searches

import percogrid
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.other_files import NoSearchResult
from percogrid.engine.loading.sources import open_run
from support import percogrid_command, read_rows, write_rows

NAMES = {
    **{"pin": "a.pin", "encyclopedia": "a.features.txt", "sage": "a.sage.tsv", "tide": "tide-search.txt"},
    **{"maxquant": "msms.txt", "sqt": "a.sqt", "pepxml": "a.pep.xml", "mzid": "a.mzid", "idxml": "a.idXML"},
    **{"tandem": "a.t.xml", "pinxml": "a.pin.xml", "mascot": "a.dat"},
}


@pytest.mark.parametrize("format", NAMES)
def test_no_beginning_of_a_search_result_is_taken_for_a_stray_file(tmp_path, format):
    text = getattr(searches, format)(searches.made_up(0, "MSK", 3)).encode()
    for size in [*range(40), *range(40, 200, 9)]:
        is_packed = size % 2
        path = tmp_path / (NAMES[format] + ".gz" * is_packed)
        path.write_bytes(gzip.compress(text[:size]) if is_packed else text[:size])
        try:
            list(open_run(path).blocks(2**20))
        except InputError as error:
            assert not isinstance(error, NoSearchResult), text[:size]


def test_a_run_that_is_cut_off_in_its_header_fails(runs, tmp_path):
    runs[0].with_name("broken.pin").write_text("SpecId\tLabel\n", "utf-8")
    done = percogrid_command("run", runs[0].parent, "-o", tmp_path / "out", "--preset", "classic", "--no-proteins")
    assert done.returncode == 1
    [missing] = percogrid.open_result(tmp_path / "out").summary["missing_runs"]
    assert missing["name"] == "broken" and "cut off" in missing["error"]


@pytest.mark.parametrize("column", ["psm_id", "peptide"])
def test_a_row_of_totals_is_no_match(tmp_path, column):
    (path := tmp_path / "a.sage.tsv").write_text(searches.sage(searches.made_up(0)), "utf-8")
    header, *rows = [["psm_id", *row] if not at else [str(at), *row] for at, row in enumerate(read_rows(path))]
    totals = [
        "Total" if name == column else "" if name in ("peptide", "proteins", "filename") else "1" for name in header
    ]
    reader = open_run(write_rows(path, [header, *rows, totals]))
    assert sum(len(block.psms) for block in reader.blocks(2**20)) == len(rows)
    assert [finding["code"] for finding in reader.findings] == ["dropped-rows"]
