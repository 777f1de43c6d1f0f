"""What Skyline, Philosopher and FlashLFQ rely on, going by their sources, and what the dashboard says of an export."""

import json
import re

import pytest
import searches
from lxml import etree

import percogrid
from support import case, data, read_rows, wait_for, write_rows

QUICKLY = percogrid.Settings(preset="classic", iterations=1, proteins=None, leak_guard=False)


def rescored(path, folder, settings=QUICKLY):
    [result] = percogrid.run(path, folder / "out", settings=settings).datasets.values()
    return percogrid.open_result(result.path, strict=False)  # the made-up searches have no wrong targets


def tree_of(result, folder):
    return etree.parse(percogrid.export(result, folder / "x.pep.xml", all=True)[0])


def skyline_library(tree, cutoff):
    """BiblioSpec takes a query's first hit, with the last probability in that query."""
    assert tree.find("{*}analysis_summary/{*}peptideprophet_summary/{*}inputfile") is not None
    for query in tree.iterfind(".//{*}spectrum_query"):
        assert int(query.get("start_scan")) >= 0 and 1 <= int(query.get("assumed_charge")) <= 20
        best = next(hit for hit in query.iterfind(".//{*}search_hit") if int(hit.get("hit_rank")) < 2)
        if float(query.findall(".//{*}peptideprophet_result")[-1].get("probability")) >= cutoff:
            yield int(query.get("start_scan")), best.get("peptide")


def test_skyline_takes_the_psms_of_high_probability_though_a_spectrum_has_several(study, tmp_path):
    result = rescored(study[0], tmp_path, percogrid.Settings(preset="classic", fdr="mix-max", proteins=None))
    sure = [(row["scan"], row["sequence"]) for row in result.rows("psms") if 1 - row["pep"] >= 0.95]
    assert 50 < len(sure) < 1500 < len(result.psms())
    assert sorted(skyline_library(tree_of(result, tmp_path), 0.95)) == sorted(sure)


def test_skyline_gets_a_native_id_for_every_query_once_it_has_seen_one(tmp_path):
    first = searches.sage(searches.made_up(1))
    second = searches.sage(searches.made_up(2))
    (tmp_path / "a.sage.tsv").write_text(first, encoding="utf-8")
    (tmp_path / "b.sage.tsv").write_text(second.replace("scan=", "").replace("a.mzML", "ML.mzML.gz"), encoding="utf-8")
    tree = tree_of(rescored(tmp_path, tmp_path), tmp_path)
    queries = tree.findall(".//{*}spectrum_query")
    assert [query.get("spectrumNativeID") for query in queries] == [f"scan={n % 120 + 1}" for n in range(240)]
    runs = [(run.get("base_name"), run.get("raw_data")) for run in tree.iterfind("{*}msms_run_summary")]
    assert runs == [("a", ".mzML"), ("ML", ".mzML")]


def test_philosopher_finds_the_modified_sequence_and_each_modification_among_the_declared(tmp_path):
    psms = searches.made_up(3)
    psms[0].sequence = "GKMAAAR"
    psms[0].mods = {0: ("", 42.010565), 2: ("", 122.057126), 8: ("", -0.984016)}
    text = searches.pin(psms).replace("[+122.0571]", "[+114.0429][+8.0142]")
    path = tmp_path / "a.pin"
    path.write_text(text, encoding="utf-8")
    tree = tree_of(rescored(path, tmp_path), tmp_path)
    declared = {
        (mod.get("aminoacid") or mod.get("terminus"), f"{float(mod.get('mass')):.4f}")
        for mod in tree.iterfind(".//*[@variable]")
    }
    infos = tree.findall(".//{*}modification_info")
    assert len(infos) == sum(bool(psm.mods) for psm in psms)
    assert infos[0].get("modified_peptide") == "n[43]GK[250]MAAARc[16]"
    for info in infos:
        sequence = info.getparent().get("peptide")
        sites = [(sequence[int(mod.get("position")) - 1], mod.get("mass")) for mod in info]
        sites += [(end, info.get(f"mod_{end}term_mass")) for end in "nc" if info.get(f"mod_{end}term_mass")]
        assert {(site, f"{float(whole):.4f}") for site, whole in sites} <= declared
        assert re.sub(r"[^A-Z]", "", info.get("modified_peptide")) == sequence


@pytest.mark.parametrize("file", ["a_0.5ug", "a_0.5ug.raw", "/data/v1.2/a_0.5ug.mzML.gz", "C:\\d\\a_0.5ug.d"])
def test_flashlfq_is_left_with_the_runs_name_once_it_has_cut_at_the_last_dot(tmp_path, file):
    path = tmp_path / "a.sage.tsv"
    path.write_text(searches.sage(searches.made_up(1)).replace("a.mzML", file), encoding="utf-8")
    rows = read_rows(percogrid.export(rescored(path, tmp_path), tmp_path / "x", format="flashlfq", q=1)[0])[1:]
    assert {row[0].rpartition(".")[0] for row in rows} == {"a_0.5ug"}


def test_flashlfq_finds_a_run_whose_name_begins_like_a_formula(tmp_path):
    path = tmp_path / "a.sage.tsv"
    path.write_text(searches.sage(searches.made_up(1)).replace("a.mzML", "+EGF.mzML"), "utf-8")
    rows = read_rows(percogrid.export(rescored(path, tmp_path), tmp_path / "x", format="flashlfq", q=1)[0])[1:]
    assert {row[0] for row in rows} == {"./+EGF.mzML"}


def test_maxquants_dotted_run_gets_an_ending(tmp_path):
    result = rescored(case("dotted_name_msms.txt.gz"), tmp_path)
    rows = read_rows(percogrid.export(result, tmp_path / "x", format="flashlfq", q=1)[0])[1:]
    assert {row[0].rpartition(".")[0] for row in rows} == {"HeLa_0.5ug"}


def locations(result, folder, accession):
    tree = etree.parse(percogrid.export(result, folder / "x.mzid", overwrite=True)[0])
    params = tree.iterfind(f".//{{*}}Modification/{{*}}cvParam[@accession='{accession}']")
    return sorted(int(param.getparent().get("location")) for param in params)


def test_tandems_acetylation_is_on_the_n_terminus(tmp_path):
    assert set(locations(rescored(data("tandem/combined.t.xml"), tmp_path), tmp_path, "UNIMOD:1")) == {0}


def test_a_modification_leaves_a_residue_only_if_it_cannot_be_there(rows, tmp_path):
    forms = ["A[42.0106]GGGGK", "K[42.0106]GGGGK", "Q[-17.0265]GGGGK", "K[229.1629][229.1629]GGGGR", "GGGGGA[-0.984]"]
    for row, form in zip(rows[1:11], [form for form in forms for _ in range(2)], strict=True):
        row[rows[0].index("Peptide")] = f"K.{form}.A"
    result = rescored(write_rows(tmp_path / "a.pin", rows[:400]), tmp_path)
    found = [locations(result, tmp_path, f"UNIMOD:{number}") for number in (1, 28, 737, 2)]
    assert found == [[0, 1], [0], [0, 1], [7]]


def test_the_dashboard_shows_warnings_and_offers_only_what_can_be_made(rows, processes, tmp_path):
    timeless = [at for at, name in enumerate(rows[0]) if name != "RetentionTime"]
    write_rows(tmp_path / "data" / "whole.pin", rows)
    write_rows(tmp_path / "data" / "timeless.pin", [[row[at] for at in timeless] for row in rows])
    server = processes.serve("--data-root", tmp_path / "data", "--workers", 1)
    job = server.finished("*.pin", each=True)["id"]

    def offer(name):
        address = f"/jobs/{job}/datasets/{name}/exports/flashlfq"

        def finished_page():
            text = server.http.get(address, headers={"accept": "text/html"}).text
            return "data-live" not in text and text

        return wait_for(finished_page)

    assert "/file?" not in offer("timeless") and "lack a retention time" in offer("timeless")
    assert server.http.get(f"/jobs/{job}/datasets/timeless/exports/flashlfq").status_code == 400
    assert re.search(r"(?s)taken as minutes.*/file\?", offer("whole"))
    answer = server.http.get(f"/jobs/{job}/datasets/whole/exports/flashlfq").raise_for_status()
    assert any("taken as minutes" in warning for warning in json.loads(answer.headers["export-warnings"]))
