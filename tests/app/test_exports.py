"""`percogrid export`: mzIdentML, mzTab, pepXML, FlashLFQ's table and TSV."""

import gzip
import io
import re
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import psims
import pytest
from lxml import etree
from pyteomics import pepxml

import percogrid
from percogrid import InputError, Settings, UsageError
from percogrid.engine.naming.unimod_terms import unimod_term
from support import data, percogrid_command, read_rows, write_rows

PSIMS = Path(psims.__file__).parent
PROTON = 1.00727646688
QUICKLY = Settings(preset="classic", iterations=1, proteins=None)


def text_of(path):
    return (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode(errors="replace")


def rescored(path, folder, settings=QUICKLY, **more):
    [result] = percogrid.run(path, folder / "out", settings=settings, overwrite=True, **more).datasets.values()
    return percogrid.open_result(result.path, strict=False)  # some of these searches are excerpts


def accepted_psms(result, q):
    peptides = set(result.peptides(q)["proforma"].to_pylist())
    return [psm for psm in result.rows("psms", q) if psm["proforma"] in peptides]


def codes(caplog):
    return [record.finding["code"] for record in caplog.records if hasattr(record, "finding")]


@cache
def vocabulary():
    """Each term's name, and its parents."""
    stanzas = text_of(PSIMS / "controlled_vocabulary/vendor/psi-ms.obo.gz").split("[Term]\nid: ")[1:]
    return {s.split()[0]: (re.search("\nname: (.*)", s)[1], re.findall(r"\nis_a: (\S+)", s)) for s in stanzas}


@cache
def schema():
    return etree.XMLSchema(file=str(next(PSIMS.rglob("mzIdentML1.2.0.xsd"))))


def mzid(result, folder, **options):
    """The export's tree, once it has passed the schema and named each term as the vocabulary does."""
    tree = etree.parse(percogrid.export(result, folder / "x.mzid", overwrite=True, **options)[0])
    schema().assertValid(tree)
    terms = {(param.get("accession"), param.get("name")) for param in tree.iterfind(".//{*}cvParam[@cvRef='PSI-MS']")}
    assert {(accession, vocabulary()[accession][0].replace("\\!", "!")) for accession, _ in terms} == terms
    return tree


def mztab_psms(result, folder, **options):
    rows = read_rows(percogrid.export(result, folder / "x.mzTab", overwrite=True, **options)[0])
    [header] = (row for row in rows if row[0] == "PSH")
    return [dict(zip(header, row, strict=True)) for row in rows if row[0] == "PSM"]


def top_rows(path):
    return [line.split("\t") for line in text_of(path).splitlines()[:1000]]


def pepxml_queries(path):
    """Through an index, pyteomics takes a hundred times as long."""
    return list(pepxml.PepXML(io.BytesIO(text_of(path).encode()), use_index=False))


def found(pattern):
    return lambda text: set(re.findall(pattern, text))


def scans(pattern):
    return lambda text: {f"scan={int(number)}" for number in re.findall(pattern, text)}


# A search in each format, and how to find the names of its spectra in its text.
INPUTS = {
    "pin/msfragger_trailing_tabs.pin": scans(r"\n\S+\t-?1\t(\d+)\t"),
    "percolator-xml/pin.xml": scans(r'scanNumber="(\d+)"'),
    "sqt/combined.sqt": scans(r"\nS\t(\d+)"),
    "bsa/BSA1.pep.xml.gz": found(r'spectrumNativeID="([^"]+)"'),
    "pepxml/sample2.search.target.pep.xml": scans(r'start_scan="(\d+)"'),
    "mzid/msgf_combined.mzid": found(r'spectrumID="([^"]+)"'),
    "mzid/comet_mzid12.mzid": found(r'spectrumID="([^"]+)"'),
    "tandem/combined.t.xml": found(r'<note label="Description">\s*([^<]*?)\s*</note>'),
    "mascot/F015264.dat": lambda text: {unquote(title).strip() for title in re.findall(r"\ntitle=(\S+)", text)},
    "tide/target.txt.gz": scans(r"\n[^\t]*\t(\d+)\t"),
    "../cases/sciex.sage.tsv.gz": found(r"\t(sample=[^\t]+)\t"),
    "../cases/msfragger.idXML.gz": found(r'spectrum_reference="([^"]+)"'),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INPUTS)
def test_each_exported_spectrum_id_is_one_of_the_inputs(name, tmp_path):
    target = data(name)
    decoy = data(name.replace("target", "decoy")) if "target" in name else None
    if name.startswith("tide"):  # its top is enough, and much quicker
        target, decoy = (write_rows(tmp_path / path.stem, top_rows(path)) for path in (target, decoy))
    result = rescored(target, tmp_path, decoy=decoy)
    given = INPUTS[name](text_of(target))
    tree = mzid(result, tmp_path)
    ids = {spectrum.get("spectrumID") for spectrum in tree.iterfind(".//{*}SpectrumIdentificationResult")}
    items = tree.findall(".//{*}SpectrumIdentificationItem")
    assert ids <= given and len(items) == len(result.psms()) > 0
    errors = [abs(float(i.get("experimentalMassToCharge")) - float(i.get("calculatedMassToCharge"))) for i in items]
    assert sorted(errors)[len(errors) // 2] < 1 and min(int(item.get("chargeState")) for item in items) > 0
    assert {row["spectra_ref"].partition(":")[2] for row in mztab_psms(result, tmp_path, all=True)} == ids


@pytest.fixture(scope="module")
def bsa(tmp_path_factory):
    return rescored(data("bsa/BSA1.pin"), tmp_path_factory.mktemp("bsa"), Settings(preset="classic"))


@pytest.fixture(scope="module")
def bsa_precursors():
    """The m/z and the seconds of each native id."""
    spectra = etree.fromstring(gzip.decompress(data("bsa/BSA1.mzML.gz").read_bytes())).iterfind(".//{*}spectrum")
    values = {
        spectrum.get("id"): {p.get("name"): p.get("value") for p in spectrum.iterfind(".//{*}cvParam")}
        for spectrum in spectra
    }
    names = ("selected ion m/z", "scan start time")
    return {key: [float(params[name]) for name in names] for key, params in values.items() if names[0] in params}


@pytest.mark.slow
def test_with_its_spectra_and_fasta_an_export_is_complete(bsa, bsa_precursors, tmp_path, caplog):
    """Comet's scan numbers are positions in this file, so none is a native id."""
    more = {"spectra": data("bsa"), "fasta": data("bsa/targets.fasta.gz"), "q": 1}
    tree = mzid(bsa, tmp_path, **more)
    masses = {row["psm_id"]: row["precursor_mass"] for row in bsa.rows("psms")}
    assert codes(caplog) == ["unfit-for-archive"]  # the FASTA lacks the decoys, which Comet made
    items = tree.findall(".//{*}SpectrumIdentificationItem")
    assert len(items) == len(masses)
    for item in items:
        mz = bsa_precursors[item.getparent().get("spectrumID")][0]
        charge = int(item.get("chargeState"))
        assert float(item.get("experimentalMassToCharge")) == pytest.approx(mz, abs=1e-5)
        assert (mz - PROTON) * charge + PROTON == pytest.approx(masses[item.get("name")], abs=0.01)

    def term(place):
        return tree.find(f".//{{*}}{place}/{{*}}cvParam").get("accession")

    assert [term("SpectraData/{*}FileFormat"), term("SpectrumIDFormat")] == ["MS:1000584", "MS:1000777"]
    assert "MS:1001456" in vocabulary()[term("SoftwareName")][1]
    assert tree.find(".//{*}SpectraData").get("location").endswith("/BSA1.mzML")
    assert {param.get("accession") for param in tree.iterfind(".//{*}Modification/{*}cvParam")} == {
        "UNIMOD:4",
        "UNIMOD:35",
    }
    assert tree.find(".//{*}ProteinAmbiguityGroup/{*}cvParam[@accession='MS:1002376']") is not None
    sequences = {
        entry.get("id"): entry[0].text
        for kind in ("DBSequence", "Peptide")
        for entry in tree.iter(f"{{*}}{kind}")
        if len(entry)
    }
    for evidence in tree.iterfind(".//{*}PeptideEvidence[@isDecoy='false']"):
        protein = sequences[evidence.get("dBSequence_ref")]
        start = int(evidence.get("start"))
        end = int(evidence.get("end"))
        flanked = evidence.get("pre") + sequences[evidence.get("peptide_ref")] + evidence.get("post")
        assert f"-{protein}-"[start - 1 : end + 2].replace("I", "L") == flanked.replace("I", "L")

    for row in mztab_psms(bsa, tmp_path, **more):
        expected = bsa_precursors[row["spectra_ref"].removeprefix("ms_run[1]:")]
        assert [float(row["exp_mass_to_charge"]), float(row["retention_time"])] == pytest.approx(expected, abs=1e-3)
    text = text_of(tmp_path / "x.mzTab")
    assert "CHEMMOD" not in text and "\tfixed_mod[1]\t[UNIMOD, UNIMOD:4, Carbamidomethyl, ]" in text
    header, *proteins = (row for row in read_rows(tmp_path / "x.mzTab") if row[0] in ("PRH", "PRT"))
    [albumin] = (row for row in proteins if "ALBU_BOVIN" in row[1])
    assert 0.2 < float(albumin[header.index("protein_coverage")]) < 0.9


@pytest.mark.slow
def test_an_mgfs_spectra_are_named_by_index_and_the_wrong_file_is_refused(tmp_path):
    result = rescored(data("spectra/hcd_slices.pin.gz"), tmp_path)
    mgf = data("spectra/hcd_slices.mgf.gz")
    precursors = [float(mz) for mz in re.findall(r"PEPMASS=([\d.]+)", text_of(mgf))]
    rows = mztab_psms(result, tmp_path, spectra=mgf, q=0.01)
    indexed = [precursors[int(row["spectra_ref"].removeprefix("ms_run[1]:index="))] for row in rows]
    assert len(rows) > 300 and [float(row["calc_mass_to_charge"]) for row in rows] == pytest.approx(indexed, abs=1.1)
    with pytest.raises(InputError, match=r"tmt_f13\.mgf\.gz: has the spectrum and precursor of only"):
        percogrid.export(result, tmp_path / "wrong.mzid", spectra=data("spectra/tmt_f13.mgf.gz"))
    with pytest.raises(UsageError, match="holds no mzML, MGF or MS2 file named hcd_slices"):
        percogrid.export(result, tmp_path / "wrong.mzid", spectra=data("bsa"))
    assert not (tmp_path / "wrong.mzid").exists()


@pytest.mark.slow
def test_the_command_says_what_an_archive_would_miss(single, tmp_path):
    done = percogrid_command("export", single.path, "-o", tmp_path / "r.mzTab", "--q", 0.2)
    assert done.returncode == 0 and "Give --spectra" in done.stderr and "Give --fasta" in done.stderr
    rows = read_rows(tmp_path / "r.mzTab")
    for head, body, count in (
        ("PSH", "PSM", len(accepted_psms(single, 0.2))),
        ("PRH", "PRT", len(single.proteins(0.2))),
    ):
        [header], section = ([row for row in rows if row[0] == kind] for kind in (head, body))
        assert all(len(row) == len(header) and all(row) for row in section)
        assert len({row[2 if body == "PSM" else 1] for row in section}) == count
    with pytest.raises(UsageError, match="exists already"):
        percogrid.export(single, tmp_path / "r.mzTab")


def test_tsv_holds_the_accepted_rows(single, tmp_path):
    *paths, links = percogrid.export(single, tmp_path / "tables", q=0.2)
    assert len(read_rows(links)) - 1 == len(single.peptide_groups())
    assert [len(read_rows(path)) - 1 for path in paths] == [len(getattr(single, level)(0.2)) for level in single.levels]


def test_what_the_input_lacks_is_named_and_never_made_up(rows, tmp_path, caplog):
    kept = [at for at, name in enumerate(rows[0]) if not re.match("Charge|ExpMass|RetentionTime", name)]
    bare = [[f"psm{number}" if number else row[0], *(row[at] for at in kept[1:])] for number, row in enumerate(rows)]
    result = rescored(write_rows(tmp_path / "bare.pin", bare), tmp_path)
    for format, lacking in (("mzid", "a charge"), ("pepxml", "a measured mass"), ("flashlfq", "a retention time")):
        with pytest.raises(InputError, match=f"PSMs lack {lacking}, which .* demands: --spectra"):
            percogrid.export(result, tmp_path / "x", format=format, q=0.2)
    assert not (tmp_path / "x").exists()
    columns = ("charge", "exp_mass_to_charge", "retention_time", "start")
    assert {row[name] for row in mztab_psms(result, tmp_path) for name in columns} == {"null"}
    assert codes(caplog).count("empty-fields") == 2


@pytest.mark.parametrize("kind", ["M", "m/z"])
def test_a_pins_masses_may_be_neutral_or_per_charge(tmp_path, kind):
    header, *rows = read_rows(data("bsa/BSA1.pin"))[:800]
    expected = {}
    for row in rows:
        charge = row[14:20].index("1") + 1
        expected[row[0]] = (float(row[3]) - PROTON) / charge + PROTON
        neutral = [float(text) - PROTON for text in row[3:5]]
        row[3:5] = [f"{mass / charge + PROTON if kind == 'm/z' else mass:.6f}" for mass in neutral]
    psms = mztab_psms(rescored(write_rows(tmp_path / "a.pin", [header, *rows]), tmp_path), tmp_path, all=True)
    found = {psm["opt_global_psm_id"]: float(psm["exp_mass_to_charge"]) for psm in psms}
    assert len(found) > 100 and found == pytest.approx({name: expected[name] for name in found})


@pytest.mark.slow
def test_the_matches_of_one_spectrum_share_its_result_and_are_ranked(study, tmp_path):
    result = rescored(study[0], tmp_path, Settings(preset="classic", fdr="mix-max"))
    spectra = mzid(result, tmp_path).findall(".//{*}SpectrumIdentificationResult")
    assert len(spectra) == 1500
    for spectrum in spectra:
        items = spectrum.findall("{*}SpectrumIdentificationItem")
        first, second = (float(item.find("{*}cvParam").get("value")) for item in items)
        assert first >= second and [item.get("rank") for item in items] == ["1", "2"]


@pytest.mark.slow
def test_pepxml_and_flashlfq_have_the_masses_and_times_of_the_search(tmp_path):
    source = data("bsa/BSA1.pep.xml.gz")
    result = rescored(source, tmp_path)
    queries = {q["spectrum"]: q for q in pepxml_queries(source)}
    exported = pepxml_queries(percogrid.export(result, tmp_path / "x.pep.xml", q=0.3)[0])
    assert sorted(q["search_hit"][0]["search_score"]["percolator_PEP"] for q in exported) == sorted(
        psm["pep"] for psm in accepted_psms(result, 0.3)
    )
    originals = []
    for query in exported:
        hit = query["search_hit"][0]
        given = queries[query["spectrum"]]
        for name in ("spectrumNativeID", "assumed_charge", "precursor_neutral_mass", "retention_time_sec"):
            assert query[name] == pytest.approx(given[name], abs=1e-3)
        original = next(other for other in given["search_hit"] if other["peptide"] == hit["peptide"])
        assert hit["calc_neutral_pep_mass"] == pytest.approx(original["calc_neutral_pep_mass"], abs=2e-3)
        assert len(hit["modifications"]) == len(original["modifications"])
        originals.append((given["retention_time_sec"], hit["peptide"], original["calc_neutral_pep_mass"]))

    header, *table = read_rows(percogrid.export(result, tmp_path / "lfq.tsv", format="flashlfq", q=0.3)[0])
    assert header[:2] == ["File Name", "Scan Retention Time"] and {row[0] for row in table} == {"BSA1"}
    ours = sorted((round(float(row[1]) * 60, 1), row[3], float(row[5])) for row in table)
    assert [row[:2] for row in ours] == [row[:2] for row in sorted(originals)]
    assert [row[2] for row in ours] == pytest.approx([row[2] for row in sorted(originals)], abs=2e-3)


def test_flashlfq_gets_the_accepted_targets_of_each_run_and_is_told_of_a_guessed_unit(pooled, tmp_path, caplog):
    def table(**options):
        return read_rows(
            percogrid.export(pooled, tmp_path / "lfq.tsv", format="flashlfq", overwrite=True, **options)[0]
        )[1:]

    rows = table()
    accepted = accepted_psms(pooled, 0.01)
    assert "guessed-time-unit" in codes(caplog)
    assert sorted((row[0], row[3], int(row[2])) for row in rows) == sorted(
        (r["run"], r["sequence"], r["charge"]) for r in accepted
    )
    assert [float(row[1]) * 60 for row in table(time_unit="seconds")] == pytest.approx(
        [float(row[1]) for row in rows], abs=1e-3
    )


@pytest.mark.parametrize(
    ("shift", "residue", "is_first", "number"),
    [
        (15.9949, "M", False, 35),
        (79.97, "S", False, 21),
        (79.9568, "Y", False, 40),  # sulfation, not phosphorylation
        (57.0215, "C", False, 4),
        (57.0513, "C", False, 4),  # its average mass
        (42.0106, "A", True, 1),
        (42.047, "K", False, 37),
        (-17.0265, "Q", True, 28),
        (229.1629, "K", False, 737),
        (42.0106, "A", False, None),  # no entry has this site
        (42, "W", False, None),
        (123.4567, "K", False, None),
    ],
)
def test_a_shift_at_a_site_names_its_unimod_entry_or_none(shift, residue, is_first, number):
    term = unimod_term(shift, residue, is_first, False)
    assert (term and term.number) == number
