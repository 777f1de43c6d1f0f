"""What an archive needs of an export: the search's settings, the species, and spectrum files that it can read."""

import gzip
import json
import random
import re
import shutil
from pathlib import Path

import psims
import pytest
from lxml import etree
from pyteomics import mztab

import percogrid
from percogrid.engine.formats.searches import stated
from percogrid.engine.formats.tables.fasta import Protein, Species
from percogrid.engine.loading.loaded_run import LoadedRun
from percogrid.engine.loading.run import Run
from percogrid.engine.plots.paper import methods_paragraph
from percogrid.engine.settings import ReadSettings
from percogrid.engine.study.species import species_of_proteins, species_of_samples
from support import case, data

QUICKLY = percogrid.Settings(preset="classic")
SUMMARY = """<search_summary search_engine="{engine}" search_engine_version="{version}">
<search_database local_path="/db/{version}.fasta"/>
<enzymatic_search_constraint enzyme="{enzyme}" max_num_internal_cleavages="{missed}" min_number_termini="1"/>
<aminoacid_modification aminoacid="{site}" massdiff="79.966331" mass="166.998" variable="Y"/>
<parameter name="peptide_mass_tolerance" value="{ppm}"/><parameter name="peptide_mass_units" value="2"/>
</search_summary>"""
FIRST = {"engine": "Comet", "version": "2023.01", "enzyme": "Lys_C", "missed": 3, "site": "S", "ppm": 7}
SECOND = {"engine": "Comet", "version": "2024.02", "enzyme": "Trypsin", "missed": 1, "site": "T", "ppm": 25}


def rescored(inputs, folder, **options):
    [result] = percogrid.run(inputs, folder / "out", settings=QUICKLY, strict=False, **options).datasets.values()
    return result


def exported(result, path, **options):
    percogrid.export(result, path, strict=False, **options)
    return path


def valid_mzid(path):
    tree = etree.parse(path)
    etree.XMLSchema(file=str(next(Path(psims.__file__).parent.rglob("mzIdentML1.2.0.xsd")))).assertValid(tree)
    return tree


def archive_findings(caplog):
    found = [record.finding for record in caplog.records if hasattr(record, "finding")]
    return [finding for finding in found if finding["code"] == "unfit-for-archive"]


def window(reach, unit):
    return {"minus": reach, "plus": reach, "unit": unit}


# From each file's own text: engine, enzyme, missed cleavages, two tolerances, and the fixed and variable sites.
STATED = {
    "mascot/F004129.dat": ("Mascot", "Trypsin", 1, window(1.2, "Da"), window(0.6, "Da"), "C", "M"),
    "tandem/combined.t.xml": ("X!Tandem", "Trypsin/P", 0, window(10, "ppm"), window(0.4, "Da"), "C", "M"),
    "mzid/msgf_combined.mzid": ("MS-GF+", "Trypsin", 1000, window(20, "ppm"), None, "C", "M"),
    "mzid/comet_mzid12.mzid": ("Comet", "Trypsin", 2, window(5, "ppm"), window(0.01, "Da"), "C", "M"),
    "bsa/BSA1.sqt": ("Comet", "Trypsin", 2, window(20, "ppm"), window(0.50025, "Da"), "C", "M"),
    "sqt/combined.sqt": ("Crux", "Trypsin/P", None, None, None, "C", ""),
    "../cases/omssa.idXML.gz": ("OMSSA", "Trypsin", 1, None, None, "", "MC"),
}


@pytest.mark.parametrize("name", STATED)
def test_the_settings_are_those_that_the_file_states(name, tmp_path):
    loaded = LoadedRun(Run("run", data(name), search=0), ReadSettings(), None, tmp_path, (2**20, 2**26))
    settings = loaded.reader.report.settings_of("")
    sites = ["".join(m["residues"] for m in settings["modifications"] if m["is_fixed"] == kind) for kind in (1, 0)]
    numbers = map(settings.get, ("missed_cleavages", "precursor_tolerance", "fragment_tolerance"))
    assert (settings["engine"], *settings["enzymes"], *numbers, *sites) == STATED[name]


def test_what_is_not_stated_or_makes_no_sense_is_left_out():
    assert stated.stated(engine="", enzymes=["unknown_enzyme"], missed_cleavages="nan", databases=["(null)"]) == {}
    assert [stated.within(*given) for given in ((10, None), ("inf", "ppm"), (0, "Da"), ("x", "Da"))] == [None] * 4
    assert stated.within("50", "mmu") == window(0.05, "Da")
    assert stated.of_parameters("X! Tandem", {"protein, cleavage site": "[X]|[D],[W]|{P}"}) == {
        "enzymes": ["Asp-N", "cleavage after W but not before P"]
    }
    given = {"precursor_mass_lower": "-150", "precursor_mass_upper": "500", "precursor_mass_units": "0"}
    assert stated.of_parameters("MSFragger", given) == {
        "precursor_tolerance": {"minus": 150, "plus": 500, "unit": "Da"}
    }
    mod = stated.named_modification("Gln->pyro-Glu (N-term Q)", is_fixed=False)
    assert (mod["residues"], mod["terminus"], mod["mass"]) == ("Q", "N-term", -17.0265)


@pytest.fixture(scope="module")
def three_runs(tmp_path_factory):
    """Three runs, of which the first two were searched alike."""
    folder = tmp_path_factory.mktemp("searched")
    (folder / "in").mkdir()
    lines = (case("raw_location.pepXML")).read_text().splitlines()
    queries = [line for line in lines if line.startswith("<spectrum_query")]
    for number, settings in enumerate((FIRST, FIRST, SECOND)):
        text = "\n".join([*lines[:3], SUMMARY.format(**settings), *queries[number::3], *lines[4 + len(queries) :]])
        (folder / "in" / f"r{number}.pep.xml").write_text(text.replace("liver", f"r{number}"))
    (folder / "samples.csv").write_text("run,species\nr0,Mus musculus\nr1,Mus musculus\nr2,Danio rerio\n")
    return rescored(folder / "in", folder, samples=folder / "samples.csv")


def test_runs_that_agree_share_one_record(three_runs):
    summary = three_runs.summary
    assert [run["search_settings"] for run in summary["runs"]] == [0, 0, 1]
    assert [settings["enzymes"] for settings in summary["search_settings"]] == [["Lys-C"], ["Trypsin"]]
    first, second = methods_paragraph(summary).text.split("The spectra of ")[1:]
    assert all(word in first for word in ("r0, r1", "2023.01", "Lys-C", "3 missed", "7 ppm", "+79.9663 (S)"))
    assert all(word in second for word in ("r2", "2024.02", "Trypsin", "25 ppm", "+79.9663 (T)"))


def test_mzidentml_gives_each_run_its_own_protocol(three_runs, tmp_path):
    tree = valid_mzid(exported(three_runs, tmp_path / "a.mzid"))
    by_id = {element.get("id"): element for element in tree.iter() if element.get("id")}
    found = {}
    for analysis in tree.iterfind(".//{*}SpectrumIdentification"):
        protocol = by_id[analysis.get("spectrumIdentificationProtocol_ref")]
        enzyme = protocol.find(".//{*}Enzyme")
        for result in by_id[analysis.get("spectrumIdentificationList_ref")]:
            found[by_id[result.get("spectraData_ref")].get("name")] = (
                by_id[protocol.get("analysisSoftware_ref")].get("version"),
                enzyme.find(".//{*}cvParam").get("accession"),
                enzyme.get("missedCleavages"),
                enzyme.get("semiSpecific"),
                float(protocol.find("{*}ParentTolerance/{*}cvParam").get("value")),
                protocol.find(".//{*}SearchModification").get("residues"),
                by_id[analysis.find("{*}SearchDatabaseRef").get("searchDatabase_ref")].get("location"),
            )
    first = ("2023.01", "MS:1001309", "3", "true", 7, "S", "/db/2023.01.fasta")
    assert found == {
        "r0": first,
        "r1": first,
        "r2": ("2024.02", "MS:1001251", "1", "true", 25, "T", "/db/2024.02.fasta"),
    }
    assert len(tree.findall(".//{*}SpectrumIdentificationItem")) == len(three_runs.psms())
    assert [param.get("value") for param in tree.iterfind(".//{*}Sample/{*}cvParam")] == ["Mus musculus", "Danio rerio"]


def test_mztab_and_pepxml_give_each_run_its_own_settings(three_runs, tmp_path):
    path = exported(three_runs, tmp_path / "a.mzTab", q=1)
    metadata = dict(line.split("\t")[1:] for line in path.read_text().splitlines() if line.startswith("MTD"))
    first, second = ({text for key, text in metadata.items() if key.startswith(f"software[{n}]-")} for n in (2, 3))
    assert {"runs = ms_run[1], ms_run[2]", "enzyme = Lys-C", "precursor tolerance = 7 ppm"} <= first
    assert {"runs = ms_run[3]", "enzyme = Trypsin", "missed cleavages = 1"} <= second
    assert metadata["software[3]"] == "[MS, MS:1002251, Comet, 2024.02]"
    assert metadata["sample[1]-species[2]"] == "[, , Danio rerio, ]"
    assert len(mztab.MzTab(str(path), table_format="dict").spectrum_match_table["rows"]) > 50

    summaries = etree.parse(exported(three_runs, tmp_path / "a.pep.xml", q=1)).iterfind(".//{*}search_summary")
    constraints = [list(summary.find("{*}enzymatic_search_constraint").attrib.values()) for summary in summaries]
    assert constraints == [["Lys-C", "3", "1"], ["Lys-C", "3", "1"], ["trypsin", "1", "1"]]


def test_each_engine_of_a_combination_keeps_its_settings(tmp_path):
    (tmp_path / "in").mkdir()
    text = (case("raw_location.pepXML")).read_text()
    noise = random.Random(1)
    for name, settings in (("a", FIRST), ("b", SECOND | {"engine": "MyriMatch"})):
        search = text.replace('<search_summary search_engine="X! Tandem"/>', SUMMARY.format(**settings))
        if name == "b":  # another engine has other scores
            search = re.sub(r'(<search_score name=")(\w+)', r"\1other_\2", search)
            search = re.sub(
                r'(?<=value=")[\d.]+(?="/></)', lambda old: str(float(old[0]) * noise.uniform(0.5, 2)), search
            )
        (tmp_path / "in" / f"{name}.pep.xml").write_text(search)
    result = rescored(tmp_path / "in", tmp_path)
    [run] = result.summary["runs"]
    engines = {
        name: result.summary["search_settings"][s["search_settings"]]["engine"] for name, s in run["searches"].items()
    }
    assert sorted(engines.values()) == ["Comet", "MyriMatch"]
    expected = sorted(engines[name] for name in result.psms()["search"].to_pylist())

    tree = etree.parse(exported(result, tmp_path / "a.pep.xml", all=True))
    by_id = {
        summary.get("search_id"): summary.get("search_engine") for summary in tree.iterfind(".//{*}search_summary")
    }
    assert sorted(by_id[hits.get("search_id", "1")] for hits in tree.iterfind(".//{*}search_result")) == expected
    lists = valid_mzid(exported(result, tmp_path / "a.mzid")).findall(".//{*}SpectrumIdentificationList")
    assert sorted(map(len, lists)) == sorted(expected.count(engine) for engine in set(expected))


def test_no_enzyme_is_written_for_a_search_or_a_release_that_states_none(three_runs, tmp_path):
    earlier = Path(shutil.copytree(three_runs.path, tmp_path / "earlier"))
    summary = json.loads((earlier / "summary.json").read_text())
    for record in (summary, *summary["runs"]):
        del record["search_settings"]
    (earlier / "summary.json").write_text(json.dumps(summary))
    pin = rescored(case("fragpipe_names") / "plain", tmp_path)
    for result in (pin, percogrid.open_result(earlier)):
        tree = valid_mzid(exported(result, tmp_path / "a.mzid", overwrite=True))
        assert tree.find(".//{*}Enzyme") is None and tree.find(".//{*}ParentTolerance") is None
        tree = etree.parse(exported(result, tmp_path / "a.pep.xml", q=1, overwrite=True))
        assert tree.find(".//{*}enzymatic_search_constraint") is None
        assert "Trypsin" not in methods_paragraph(result.summary).text


@pytest.mark.parametrize("ending", ["raw", "d", "wiff", "mzML", "mgf"])
def test_a_file_that_is_no_peak_list_is_warned_of(ending, tmp_path, caplog):
    text = (case("raw_location.pepXML")).read_text().replace('raw_data="raw"', f'raw_data="{ending}"')
    (tmp_path / "liver.pepXML").write_text(text)
    result = rescored(tmp_path / "liver.pepXML", tmp_path, fasta=case("fragpipe_names") / "db.fasta")
    exported(result, tmp_path / "a.mzid")
    is_warned = any(f".{ending} file" in finding["message"] for finding in archive_findings(caplog))
    assert is_warned == (ending in ("raw", "d", "wiff"))


def test_a_packed_spectrum_file_is_named_as_it_is_once_unpacked(tmp_path, caplog):
    folder = case("fragpipe_names")
    result = rescored(folder / "plain", tmp_path)
    sources = {"spectra": folder / "converted", "fasta": folder / "db.fasta"}
    tree = valid_mzid(exported(result, tmp_path / "a.mzid", **sources))
    assert tree.find(".//{*}SpectraData").get("location").endswith("/converted/liver.mzML")
    assert "/converted/liver.mzML\n" in exported(result, tmp_path / "a.mzTab", q=1, **sources).read_text()
    assert not archive_findings(caplog)


@pytest.mark.parametrize(
    ("description", "species"),
    [
        ("Albumin OS=Bos taurus OX=9913 GN=ALB PE=1", Species("Bos taurus", 9913)),
        ("Lysin OS=Escherichia coli (strain K12)", Species("Escherichia coli (strain K12)")),
        ("superoxide dismutase [Cu-Zn] [Homo sapiens]", Species("Homo sapiens")),
        ("kinase [[Clostridium] scindens ATCC 35704]", Species("[Clostridium] scindens ATCC 35704")),
        ("TP53 [organism=Mus musculus] [GeneID=22059]", Species("Mus musculus")),
        ("NADH dehydrogenase [ubiquinone]", None),
        ("tumor protein [Source:HGNC Symbol;Acc:HGNC:11998]", None),
        ("[gene=thrL] [protein=Thr operon leader]", None),
    ],
)
def test_a_header_names_its_species(description, species):
    assert Protein("P1", f"P1 {description}", "MK").species == species


def test_the_species_are_those_of_many_accepted_groups_unless_the_samples_name_them():
    human = Species("Homo sapiens", 9606)
    yeast, cow, pig = map(Species, ("Saccharomyces cerevisiae", "Bos taurus", "Sus scrofa"))
    names = [*(f"H{n}" for n in range(80)), *(f"Y{n}" for n in range(19)), "P1", *(f"CON__{n}" for n in range(30))]
    of_protein = {name: {"H": human, "Y": yeast, "C": cow, "P": pig}[name[0]] for name in names}
    assert species_of_proteins([[name] for name in names], of_protein) == [human, yeast]
    samples = [{"characteristics[organism]": "homo sapiens"}, {"Organism": "NT=Mus musculus;AC=NCBITaxon:10090"}]
    samples.append({"species": "not available"})
    assert species_of_samples(samples, [human]) == [Species("homo sapiens", 9606), Species("Mus musculus", 10090)]


def test_the_species_outlives_the_fasta(tmp_path):
    fasta = tmp_path / "db.fasta.gz"
    text = (case("fragpipe_names") / "db.fasta").read_text()
    fasta.write_bytes(gzip.compress(re.sub(r"(?m)^(>\S+).*", r"\1 x OS=Danio rerio OX=7955", text).encode()))
    result = rescored(case("fragpipe_names") / "plain", tmp_path, fasta=fasta)
    fasta.unlink()
    lines = exported(result, tmp_path / "a.mzTab", all=True).read_text().splitlines()
    assert "MTD\tsample[1]-species[1]\t[NCBITaxon, NCBITaxon:7955, Danio rerio, ]" in lines
    assert next(line for line in lines if line.startswith("PRT")).split("\t")[3:5] == ["7955", "Danio rerio"]


def test_the_tables_and_the_exports_have_one_proforma(tmp_path):
    (tmp_path / "in").mkdir()
    header, *rows = gzip.decompress(data("spectra/tmt_f13.pin.gz").read_bytes()).decode().splitlines()
    (tmp_path / "in" / "large.pin").write_text("\n".join([header, *rows[:-40]]) + "\n")
    masses = [at for at, name in enumerate(header.split("\t")) if name in ("ExpMass", "CalcMass")]
    silent = ["\t".join("0" if at in masses else cell for at, cell in enumerate(row.split("\t"))) for row in rows[-40:]]
    (tmp_path / "in" / "small.pin").write_text("\n".join([header, *silent]) + "\n")
    result = rescored(tmp_path / "in", tmp_path)
    psms = result.psms()
    assert set(psms["run"].to_pylist()) == {"large", "small"}
    assert all(text.startswith("[") and not re.search(r"[CK](?!\[)", text) for text in psms["proforma"].to_pylist())
    assert not any("229.1" in text for text in psms["peptide"].to_pylist())
    assert set(psms["proforma"].to_pylist()) == set(result.peptides()["proforma"].to_pylist())
    lines = [line.split("\t") for line in exported(result, tmp_path / "a.mzTab", all=True).read_text().splitlines()]
    written = {(cells[-2], cells[-1]) for cells in lines if cells[0] == "PSM"}
    assert written == set(zip(psms["psm_id"].to_pylist(), psms["proforma"].to_pylist(), strict=True))


def test_the_paragraph_counts_genes_and_sites(three_runs):
    counts = {"genes": {"accepted": {"0.01": 4321}}, "sites": {"accepted": {"0.01": 8765}}}
    text = methods_paragraph({**three_runs.summary, **counts}).text
    assert "4,321" in text and "8,765" in text
