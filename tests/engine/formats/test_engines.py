"""Every engine's files, against counts made without the readers."""

import gzip
import random
import re

import pytest
from loaded import Loaded

import percogrid
from percogrid import InputError, ReadSettings, Settings
from percogrid.engine.chemistry.masses import neutral_mass
from percogrid.engine.formats.spectra.files import read_spectra
from percogrid.engine.loading.sources import open_run
from support import data, read_rows, write_rows

MARK = re.compile(r"(?i)^(decoy_|rev_|xxx_|random_)")
PAIRS = [
    ("sqt/target.sqt", "sqt/decoy.sqt"),
    ("tandem/target.t.xml", "tandem/decoy.t.xml"),
    ("mzid/msgf_target.mzid", "mzid/msgf_decoy.mzid"),
    ("pepxml/sample2.search.target.pep.xml", "pepxml/sample2.search.decoy.pep.xml"),
    ("tide/target.txt.gz", "tide/decoy.txt.gz"),
]
SINGLES = [
    *("sqt/combined.sqt", "bsa/BSA1.sqt", "bsa/BSA1.pep.xml.gz", "pepxml/msfragger.pepXML.gz", "tandem/combined.t.xml"),
    *("mzid/msgf_combined.mzid", "mzid/msgf_wrong_isdecoy.mzid", "mzid/comet_mzid12.mzid"),
    *("mzid/QC_Shew_msgfplus.mzid.gz", "percolator-xml/pin.xml", "sage/sage_output.tsv"),
]


def attribute(name, tag):
    return re.search(rf' {name}="([^"]*)"', tag)[1]


def proteins_of_each_match(path):
    text = (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode()
    if ".sqt" in path.name:
        return [re.findall(r"(?m)^L\t(\S+)", match) for match in text.split("\nM\t")[1:]]
    if ".mzid" in path.name:
        names = {attribute("id", t): attribute("accession", t) for t in re.findall(r"<DBSequence [^>]*", text)}
        links = {
            attribute("id", t): attribute("dBSequence_ref", t) for t in re.findall(r"<PeptideEvidence [^>]*", text)
        }
        items = text.split("<SpectrumIdentificationItem ")[1:]
        return [[names[links[ref]] for ref in re.findall(r'peptideEvidence_ref="([^"]*)"', item)] for item in items]
    if ".t.xml" in path.name:
        matches = {}
        for number, group in enumerate(text.split('type="model"')[1:]):
            for protein in group.split("<protein ")[1:]:
                for start, sequence, inside in re.findall(
                    r'(?s)<domain [^>]*start="(\d+)"[^>]* seq="(\w+)"(.*?)</domain', protein
                ):
                    sites = frozenset(
                        (int(at) - int(start), mass)
                        for at, mass in re.findall(r'at="(\d+)" modified="([^"]*)"', inside)
                    )
                    matches.setdefault((number, sequence, sites), []).append(attribute("label", protein))
        return list(matches.values())
    if "<search_hit " in text:
        return [re.findall(r' protein="([^"]*)"', hit) for hit in text.split("<search_hit")[1:]]
    if "<peptideSpectrumMatch " in text:
        return [re.findall(r'proteinId="([^"]*)"', match) for match in text.split("<peptideSpectrumMatch ")[1:]]
    return [line.split("\t")[1].split(";") for line in text.splitlines()[1:]]


@pytest.mark.parametrize("name", SINGLES)
def test_a_concatenated_search_runs_with_all_its_matches(tmp_path, name):
    expected = proteins_of_each_match(data(name))
    [result] = percogrid.run(data(name), tmp_path).datasets.values()
    [run] = result.summary["runs"]
    assert (run["psms_read"], run["decoys_read"]) == (len(expected), sum(all(map(MARK.match, p)) for p in expected))
    assert not any(
        re.search(r"(?i)qvalue|_q$|posterior|discriminant", feature) for feature in result.summary["weights"]
    )
    assert "wrong_isdecoy" not in name or any(found["code"] == "mislabelled-decoys" for found in result.findings)


@pytest.mark.parametrize(("target", "decoy"), PAIRS)
def test_a_pair_runs_and_equals_its_conversion(tmp_path, target, decoy):
    counts = [len(proteins_of_each_match(data(name))) for name in (target, decoy)]
    [result] = percogrid.run(data(target), tmp_path / "a", decoy=data(decoy)).datasets.values()
    [run] = result.summary["runs"]
    twins = run["rows"]["dropped"].get("repeat of a match", 0)  # a peptide that both databases hold is a target
    assert (run["rows"]["read"], run["decoys_read"] + twins) == (sum(counts), counts[1])
    assert twins <= 1
    percogrid.convert(data(target), tmp_path / "run.pin.gz", decoy=data(decoy))
    converted = percogrid.run(tmp_path / "run.pin.gz", tmp_path / "b").datasets["run"]
    if not any(found["code"] == "missing-values" for found in result.findings):
        assert converted.summary["counts"] == result.summary["counts"]
    assert converted.summary["runs"][0]["spectra"] == run["spectra"] < sum(counts)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("sqt/target.sqt", "no decoy PSMs"),
        ("tandem/decoy.t.xml", "no target PSMs"),
        ("percolator-xml/pout.xml", "Percolator's output"),
        ("bsa/BSA1.mzML.gz", "--spectra"),
        ("sqt/small.ms2", "--spectra"),
        ("proteins/iprg2016.fasta", "is a FASTA database"),
    ],
)
def test_what_cannot_be_rescored_is_refused_with_the_cause(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        percogrid.run(data(name), tmp_path)


@pytest.mark.parametrize(("name", "rows"), [("sage.pin", 9), ("results.sage.parquet", 1)])
def test_sages_other_files_are_read(tmp_path, name, rows):
    assert percogrid.convert(data(f"sage/{name}"), tmp_path / "out.pin")["psms"] == rows


def test_one_search_gives_the_same_matches_as_pin_sqt_and_pepxml():
    def matches(name):
        rows = [row for block in open_run(data(f"bsa/{name}")).blocks(2**20) for row in block.psms.to_pylist()]
        return sorted(
            (r["scan"], round(r["precursor_mass"], 3), r["peptide"][2:-2], sorted(r["proteins"])) for r in rows
        )

    pin, sqt, pepxml = map(matches, ["BSA1.pin", "BSA1.sqt", "BSA1.pep.xml.gz"])
    assert len(pin) == 4610
    assert [(m[0], *m[2:]) for m in pin] == [(m[0], *m[2:]) for m in sqt] == [(m[0], *m[2:]) for m in pepxml]
    assert [m[1] for m in pin] == pytest.approx([m[1] for m in pepxml], abs=0.002)


@pytest.mark.parametrize("name", [*SINGLES[1:8], "tide/target.txt.gz", "sage/sage_output.tsv"])
def test_modifications_add_up_to_the_engines_peptide_mass(name):
    matches = [match for block in open_run(data(name)).blocks(2**20) for match in block.matches]
    gaps = [neutral_mass(m.sequence, m.mods) + sum(m.fixed_mods.values()) - m.calculated_mass for m in matches]
    assert sum(abs(gap) < 0.05 for gap in gaps) >= 0.995 * len(gaps)


SMALL = {
    "sqt": "H\tSQTGenerator\tX\nH\tDiffMod\tM*=+15.99\nS\t7\t7\t2\t0\th\t900.4\t1\t0\t9\n"
    "M\t1\t1\t900.4\t0\t2.5\t80\t5\t12\tK.PEM*K.A\tU\nL\tP1\nM\t2\t2\t900.4\t0.2\t2\t70\t4\t12\tR.MEPK.-\tU\nL\trev_P1\n",
    "pepxml": '<msms_pipeline_analysis><msms_run_summary><search_summary search_engine="New"/>'
    '<spectrum_query spectrum="a.7.7.2" start_scan="7" index="1" assumed_charge="2" precursor_neutral_mass="899.4">'
    '<search_result><search_hit hit_rank="1" peptide="PEMK" protein="P1" calc_neutral_pep_mass="899.4" massdiff="0">'
    '<modification_info><mod_aminoacid_mass position="3" mass="147.035"/></modification_info>'
    '<search_score name="novel" value="2.5"/><search_score name="q-value" value="0.1"/></search_hit>'
    "</search_result></spectrum_query></msms_run_summary></msms_pipeline_analysis>",
    "mzid": '<MzIdentML version="1.1.0"><SequenceCollection><DBSequence id="d" accession="P1"/><Peptide id="p">'
    '<PeptideSequence>PEMK</PeptideSequence><Modification location="3" monoisotopicMassDelta="15.995"/></Peptide>'
    '<PeptideEvidence id="e" peptide_ref="p" dBSequence_ref="d" pre="K" post="A"/></SequenceCollection>'
    '<SpectrumIdentificationList><SpectrumIdentificationResult id="r" spectrumID="scan=7"><SpectrumIdentificationItem '
    'id="i" rank="1" chargeState="2" peptide_ref="p" experimentalMassToCharge="450.7" calculatedMassToCharge="450.7">'
    '<PeptideEvidenceRef peptideEvidence_ref="e"/><cvParam cvRef="PSI-MS" accession="MS:1001171" name="Mascot:score" '
    'value="40"/></SpectrumIdentificationItem></SpectrumIdentificationResult></SpectrumIdentificationList></MzIdentML>',
    "pinxml": '<experiment><featureDescriptions><featureDescription name="x"/></featureDescriptions>'
    '<fragSpectrumScan scanNumber="7"><peptideSpectrumMatch id="a" isDecoy="false" chargeState="2"><features>'
    '<feature>1.5</feature></features><peptide><peptideSequence>PEMK</peptideSequence><modification location="3">'
    '<uniMod accession="35"/></modification></peptide><occurence proteinId="P1" flankN="K" flankC="A"/>'
    "</peptideSpectrumMatch></fragSpectrumScan></experiment>",
    "tide": "scan\tcharge\tspectrum neutral mass\tpeptide mass\txcorr score\tsequence\tprotein id\tflanking aa\n"
    '7\t2\t899.4\t899.4\t2.5\tPEM[15.99]K\t"P1(3),P2(9)"\tKA\n',
    "sage": "peptide\tproteins\tnum_proteins\tscannr\tlabel\texpmass\tcalcmass\tcharge\thyperscore\n"
    "PEM[+15.99]K\tP1;P2\t2\tscan=7\t1\t899.4\t899.4\t2\t30\n",
}


def read(tmp_path, content):
    (path := tmp_path / "search").write_bytes(content)
    reader = open_run(path)
    return reader.features, [row for block in reader.blocks(2**20) for row in block.psms.to_pylist()]


@pytest.mark.parametrize("kind", SMALL)
def test_a_small_file_is_told_by_its_content_however_it_was_saved(tmp_path, kind):
    features, rows = read(tmp_path, SMALL[kind].encode())
    assert (rows[0]["scan"], Loaded(tmp_path / "search")["proteins"][0][0]) == (7, "P1")
    assert re.fullmatch(r".\.PEM\[15\.99\d\d\]K\..", rows[0]["peptide"])
    assert kind != "pepxml" or ("novel" in features and "q-value" not in features)
    for content in (SMALL[kind].replace("\n", "\r\n").encode("utf-16"), gzip.compress(SMALL[kind].encode("utf-8-sig"))):
        assert read(tmp_path, content) == (features, rows)


@pytest.mark.parametrize("kind", SMALL)
def test_mutations_give_a_result_or_a_clear_error(tmp_path, kind):
    rng, refused = random.Random(kind), 0
    for _ in range(250):
        content = bytearray(SMALL[kind].encode())
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(content))
            content[at : at + rng.choice([0, 1, 1, 12])] = rng.choice(
                [b"", b"\t", b"\n", b"-", b"\xff", b"9" * 25, b"e99", b"x"]
            )
        try:
            read(tmp_path, bytes(content))
        except InputError as error:
            assert str(tmp_path) in str(error)
            refused += 1
    assert 0 < refused < 250


@pytest.mark.parametrize("name", ["q-value_score", "MS:1001491", "PeptideShaker PSM score", "lnPEP", "log10_PEP"])
def test_an_earlier_tools_verdict_is_no_feature(tmp_path, name):
    plain = read(tmp_path, SMALL["pepxml"].encode())
    assert read(tmp_path, SMALL["pepxml"].replace("q-value", name).encode())[0] == plain[0]


def test_an_item_without_evidence_links_takes_those_of_its_peptide(tmp_path):
    bare = re.sub("<PeptideEvidenceRef[^>]*>", "", SMALL["mzid"])
    assert read(tmp_path, bare.encode()) == read(tmp_path, SMALL["mzid"].encode())


def test_a_tables_column_is_a_feature_though_it_begins_empty(tmp_path):
    header, row = SMALL["sage"].splitlines()
    lines = [f"{header}\tlate", *[f"{row}\t"] * 1500, f"{row}\t3"]
    assert "late" in read(tmp_path, "\n".join([*lines, ""]).encode())[0]


@pytest.mark.parametrize(("end", "left_out"), [("\n", "skipped_inputs"), ("", "missing_runs")])
def test_a_table_without_rows_is_a_blank_unless_it_is_cut_off(tmp_path, end, left_out):
    source = data("sage/sage_output.tsv")
    (empty := tmp_path / "blank.sage.tsv").write_text(source.read_text().splitlines()[0] + end)
    summary = percogrid.run([source, empty], tmp_path / "out").datasets["pooled"].summary
    assert len(summary[left_out]) == 1 == len(summary["skipped_inputs"] + summary["missing_runs"])


def test_a_blank_is_passed_over_though_its_header_has_other_features(study, tmp_path):
    (blank := tmp_path / "blank.pin").write_text("SpecId\tLabel\tScanNr\tScore\tPeptide\tProteins\n")
    job = percogrid.run([study[0], blank], tmp_path / "out")
    assert job.ok and len(job.datasets["pooled"].summary["skipped_inputs"]) == 1


@pytest.mark.parametrize(
    ("name", "edit", "code"),
    [
        ("tandem/{}.t.xml", lambda text: text.replace('"refine">no', '"refine">yes'), "refined-search"),
        ("sqt/{}.sqt", lambda text: text[: text.index("\nS\t", len(text) // 2) + 1], "short-decoy-search"),
    ],
)
def test_a_search_that_leaves_too_few_decoys_gets_a_warning(tmp_path, name, edit, code):
    target, decoy = data(name.format("target")), data(name.format("decoy"))
    (edited := tmp_path / decoy.name).write_text(edit(decoy.read_text()))
    for path in (decoy, edited):
        found = percogrid.convert(target, tmp_path / "out.pin", decoy=path, overwrite=True)["findings"]
        assert any(finding["code"] == code for finding in found) == (path == edited)


def test_entities_are_refused(tmp_path):
    (secret := tmp_path / "secret.txt").write_text("P1")
    for entity in (f'SYSTEM "{secret.as_uri()}"', '"P1"'):
        for kind in ("pepxml", "mzid", "pinxml"):
            with pytest.raises(InputError, match="line 1: has a DOCTYPE"):
                read(
                    tmp_path,
                    f"<!DOCTYPE x [<!ENTITY e {entity}>]>{SMALL[kind].replace('PEMK', '&e;')}".encode("utf-16"),
                )


def test_mzml_and_mgf_give_the_same_fragment_features_and_mzml_the_precursors_share(tmp_path):
    mzml, lines = data("bsa/BSA1.mzML.gz"), []
    for position, spectrum in enumerate(read_spectra(mzml), 1):
        if spectrum.level == 2:
            peaks = [f"{mz} {intensity}" for mz, intensity in zip(spectrum.mz, spectrum.intensities, strict=True)]
            lines += ["BEGIN IONS", f"SCANS={position}", f"PEPMASS={spectrum.precursor_mz}", *peaks, "END IONS"]
    (tmp_path / "run.mgf").write_text("\n".join(lines) + "\n")

    def converted(search, spectra):
        percogrid.convert(data(f"bsa/{search}"), tmp_path / "out.pin", spectra=spectra, overwrite=True)
        header, *rows = read_rows(tmp_path / "out.pin")
        return sorted(
            (dict(zip(header, row, strict=False)) for row in rows), key=lambda r: (r["ScanNr"], r["Peptide"][2:-2])
        )

    full, plain = converted("BSA1.sqt", mzml), converted("BSA1.pin", tmp_path / "run.mgf")
    assert [row["Matched_y+"] for row in full] == [row["Matched_y+"] for row in plain]
    assert "PrecursorShare" not in plain[0]
    shares = {(row["ScanNr"], float(row["PrecursorShare"])) for row in full}
    assert len(shares) == len({scan for scan, _ in shares})  # equal for a spectrum's targets and decoys
    assert 0.3 < sorted(share for _, share in shares)[len(shares) // 2] <= 1

    def mean_matched(rows):
        return sum(float(row["MatchedIntensityShare"]) for row in rows) / len(rows)

    assert mean_matched([row for row in full if "ALBU_BOVIN" in row["Proteins"]]) > 1.5 * mean_matched(full)


def test_spectra_must_be_those_of_the_search(tmp_path):
    settings = Settings(reading=ReadSettings(fragment_tolerance="20ppm"))
    pair = {"decoy": data("sqt/decoy.sqt"), "settings": settings}
    assert (
        "Matched_b+"
        in percogrid.convert(data("sqt/target.sqt"), tmp_path / "a.pin", spectra=data("sqt/small.ms2"), **pair)[
            "features"
        ]
    )
    with pytest.raises(InputError, match="the spectrum file that was searched"):
        percogrid.run(data("bsa/BSA2.pin"), tmp_path / "out", spectra=data("sqt/small.ms2"))


def test_spectra_for_a_pin_without_masses_or_of_several_files(tmp_path):
    header, *rows = read_rows(data("bsa/BSA1.pin"))
    spectra, out = data("bsa/BSA1.mzML.gz"), tmp_path / "out.pin"
    bare = write_rows(tmp_path / "bare.pin", [row[:3] + row[5:] for row in [header, *rows]])
    assert percogrid.convert(bare, out, spectra=spectra)["findings"][0]["code"] == "missing-spectra"
    named = [[*row[:3], f"file{at % 2}" if at else "FileName", *row[3:]] for at, row in enumerate([header, *rows])]
    with pytest.raises(InputError, match="come from several"):
        percogrid.convert(write_rows(tmp_path / "two.pin", named), out, spectra=spectra, overwrite=True)


def test_a_tide_label_that_is_neither_target_nor_decoy_is_refused(tmp_path):
    header, first, second, *_ = gzip.decompress(data("tide/decoy.txt.gz").read_bytes()).decode().splitlines()
    misspelled = second.replace("\tdecoy\t", "\tdecoi\t")
    with pytest.raises(InputError, match=r"line 3.*'decoi' in the column 'target/decoy' is not a label"):
        read(tmp_path, "\n".join([header, first, misspelled, ""]).encode())
