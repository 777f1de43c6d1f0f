"""Searches that were misread or refused, each with its right result, and others of the same kind."""

import gzip
import random
import re
from dataclasses import replace

import pytest
import searches
from loaded import Loaded
from lxml import etree

import percogrid
from percogrid import InputError, Settings
from percogrid.engine.naming.peptides import parse_peptide
from support import case, data, percogrid_command, read_rows, write_rows

QUICKLY = Settings(preset="classic", iterations=1, proteins=None, leak_guard=False)
ISOTOPE = 1.003355
HEXNAC = 203.079373
PHOSPHO = 79.966331


def rescored(path, folder, settings=None, **more):
    [result] = percogrid.run(path, folder / "out", settings=settings or Settings(), **more).datasets.values()
    return result


def saved(folder, text, name="search"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def unmodified(seed, count=120):
    return [replace(psm, mods={}) for psm in searches.made_up(seed, count=count)]


def named(names, is_decoy=lambda name: False):
    """A search with one match for each protein."""
    psms = unmodified(1, len(names))
    return [replace(psm, proteins=[name], is_decoy=is_decoy(name)) for psm, name in zip(psms, names, strict=True)]


TARGETS = [f"PROT{number}_HUMAN" for number in range(40)]


# Decoy marks


@pytest.mark.slow
def test_hivs_rev_is_a_target_as_in_the_control(tmp_path):
    result = rescored(case("target_named_rev.pep.xml.gz"), tmp_path / "rev")
    control = rescored(case("target_named_rev_control.pep.xml.gz"), tmp_path / "control")
    assert len(result.psms(0.01)) == pytest.approx(len(control.psms(0.01)), rel=0.005)
    assert len(result.psms(0.01)) > 3500
    assert ["REV_HV1H2"] in result.proteins(0.01)["proteins"].to_pylist()


@pytest.mark.parametrize("format", ["pepxml", "pin", "mzid", "tandem"])
@pytest.mark.parametrize("mark", ["rev_", "REV_", "REV__", "DECOY_", "XXX_"])
def test_only_the_files_own_mark_makes_a_decoy(tmp_path, format, mark):
    lookalikes = ["REV_HV1H2"] * 30 + ["REV_SIVMK", "RND_ECOLI", "Rev-erbA", "GFP_rev"]
    decoys = [mark + name for name in [*TARGETS, "REV_HV1H2"]]
    psms = named([*TARGETS, *lookalikes, *decoys], decoys.__contains__)
    run = Loaded(saved(tmp_path, getattr(searches, format)(psms)))
    assert run["is_decoy"] == [psm.is_decoy for psm in psms]
    assert [found.text for found in run.marks] == [mark]
    assert format == "mzid" or {"mislabelled-decoys", "unmarked-decoys"}.isdisjoint(run.codes)  # mzid has no labels


def test_a_lookalike_does_not_stand_in_for_missing_decoys(tmp_path):
    path = saved(tmp_path, searches.pepxml(named(TARGETS + ["REV_HV1H2"] * 30)))
    with pytest.raises(InputError, match="database had no decoys"):
        rescored(path, tmp_path)


def test_decoys_of_short_names_are_no_entry_names(tmp_path):
    genes = ["GAPDH", "ACTG1", "TUBB3"]
    run = Loaded(saved(tmp_path, searches.pepxml(named([*genes, "REV_GAPDH", "REV_HSPA8"]))))
    assert run["is_decoy"] == [False, False, False, True, True]


@pytest.mark.parametrize("pattern", [None, "rev_"])
def test_proteins_keeps_rev_as_a_target_with_the_fasta(tmp_path, pattern):
    psms = named([*TARGETS * 3, *["REV_HV1H2"] * 5, *(f"rev_{name}" for name in TARGETS)])
    rows = [[psm.sequence, psm.proteins[0], "0.9" if psm.proteins[0][:4] == "rev_" else "0.001"] for psm in psms]
    table = write_rows(tmp_path / "scored.tsv", [["peptide", "proteins", "pep"], *rows])
    sequences = {}
    for psm in psms:
        sequences[psm.proteins[0]] = sequences.get(psm.proteins[0], "") + psm.sequence
    fasta = saved(tmp_path, "".join(f">{name}\n{text}\n" for name, text in sequences.items()), "db.fasta")
    result = percogrid.infer_proteins(table, tmp_path / "out", fasta=fasta, settings=Settings(decoy_pattern=pattern))
    groups = {row["proteins"][0]: row for row in result.proteins().to_pylist()}
    assert not groups["REV_HV1H2"]["is_decoy"]
    assert groups["REV_HV1H2"]["coverage"] == 1
    assert all(row["is_decoy"] == name.startswith("rev_") for name, row in groups.items())


@pytest.mark.slow
def test_no_reversed_protein_is_accepted_where_the_engine_added_its_own_decoys(tmp_path):
    result = rescored(case("two_decoy_marks.pep.xml.gz"), tmp_path)
    assert result.verdict.is_sound
    assert len(result.psms(0.01)) > 3400
    assert not [name for names in result.proteins(0.01)["proteins"].to_pylist() for name in names if "rev_" in name]
    rows = result.summary["runs"][0]["rows"]
    assert rows["read"] == rows["kept"] + sum(rows["dropped"].values())


@pytest.mark.parametrize("format", ["pepxml", "pin"])
@pytest.mark.parametrize("form", ["rev_{}", "{}_REVERSED"])
def test_decoys_of_decoys_are_left_out_with_theirs(tmp_path, format, form):
    database = [*TARGETS, *map(form.format, TARGETS)]
    psms = named([*database, *(f"DECOY_{name}" for name in database)], lambda name: name.startswith("DECOY_"))
    run = Loaded(saved(tmp_path, getattr(searches, format)(psms)))
    assert len(run.rows) == 80
    assert [
        names[0] for names, is_decoy in zip(run["proteins"], run["is_decoy"], strict=True) if not is_decoy
    ] == TARGETS


@pytest.mark.parametrize("format", ["pepxml", "pin"])
def test_two_databases_may_each_have_their_mark(tmp_path, format):
    decoys = [f"DECOY_{name}" for name in TARGETS[:36]] + [f"rev_{name}" for name in TARGETS[36:]]
    psms = named(TARGETS + decoys, lambda name: name.startswith("DECOY_"))
    assert Loaded(saved(tmp_path, getattr(searches, format)(psms)))["is_decoy"] == [False] * 40 + [True] * 40


def test_labelled_entrapment_stays_a_target(tmp_path):
    database = TARGETS + [f"shuffled_{name}" for name in TARGETS]
    psms = named([*database, *(f"DECOY_{name}" for name in database)], lambda name: name.startswith("DECOY_"))
    assert Loaded(saved(tmp_path, searches.pin(psms)))["is_decoy"] == [False] * 80 + [True] * 80


def test_proteins_takes_both_marks_for_decoys(tmp_path):
    database = TARGETS + [f"rev_{name}" for name in TARGETS]
    psms = named([*database, *(f"DECOY_{name}" for name in database)])
    rows = [[psm.sequence, psm.proteins[0], "0.01", "-1" if "DECOY" in psm.proteins[0] else "1"] for psm in psms]
    table = write_rows(tmp_path / "scored.tsv", [["peptide", "proteins", "pep", "label"], *rows])
    groups = percogrid.infer_proteins(table, tmp_path / "out", strict=False).proteins().to_pylist()
    assert sorted(row["proteins"][0] for row in groups if not row["is_decoy"]) == sorted(TARGETS)


@pytest.mark.slow
def test_decoys_that_copy_the_targets_are_refused_with_that_cause(tmp_path):
    with pytest.raises(InputError, match="decoys are copies of the targets"):
        rescored(case("decoys_equal_targets.pep.xml.gz"), tmp_path)


@pytest.mark.parametrize("stray_decoys", [0, 2])
@pytest.mark.parametrize("format", ["pin", "pepxml"])
def test_copies_are_known_with_labels_and_with_a_few_true_decoys(tmp_path, format, stray_decoys):
    psms = [replace(psm, proteins=[*psm.proteins, f"rev_{psm.proteins[0]}"]) for psm in named(TARGETS)]
    psms[:stray_decoys] = [replace(psm, proteins=psm.proteins[1:], is_decoy=True) for psm in psms[:stray_decoys]]
    with pytest.raises(InputError, match="decoys are copies of the targets"):
        rescored(saved(tmp_path, getattr(searches, format)(psms)), tmp_path)


# Runs that lack decoys or targets


@pytest.mark.slow
def test_a_wash_without_decoys_and_a_blank_do_not_fail_their_pool(tmp_path):
    assert percogrid_command("run", case("tiny_run"), "-o", tmp_path).returncode == 0
    summary = percogrid.open_result(tmp_path / "tiny_run").summary
    assert {run["name"]: run["psms_read"] for run in summary["runs"]} == {"Q1": 2296, "Q2": 765, "Q3": 3}


@pytest.mark.parametrize("format", ["pin", "pepxml"])
@pytest.mark.parametrize(("is_decoy", "count", "fails"), [(False, 10, 0), (True, 2, 0), (False, 80, 1), (True, 20, 1)])
def test_a_run_of_one_label_stays_only_if_chance_explains_it(tmp_path, format, is_decoy, count, fails):
    write = getattr(searches, format)
    small = [psm for psm in unmodified(2) if psm.is_decoy == is_decoy][:count]
    paths = [saved(tmp_path, write(unmodified(1)), "large"), saved(tmp_path, write(small), "small")]
    result = rescored(paths, tmp_path, QUICKLY, strict=False)
    assert len(result.summary["missing_runs"]) == fails
    assert len(result.summary["runs"]) == 2 - fails


def test_a_large_run_without_decoys_fails_inside_a_table_too(tmp_path):
    second = searches.sage([psm for psm in unmodified(2) if not psm.is_decoy]).replace("a.mzML", "b.mzML")
    path = saved(tmp_path, searches.sage(unmodified(1)) + second.partition("\n")[2])
    assert [run["name"] for run in rescored(path, tmp_path, QUICKLY, strict=False).summary["runs"]] == ["a"]


def test_small_runs_that_all_lack_decoys_are_refused(tmp_path):
    paths = [saved(tmp_path, searches.pin(unmodified(seed, 3)), f"{seed}.pin") for seed in (1, 2)]
    with pytest.raises(InputError, match="no decoy PSMs"):
        rescored(paths, tmp_path)


# A target and a decoy file


@pytest.mark.slow
def test_tides_folder_is_read_as_a_pair(tmp_path):
    folder = case("crux-output")
    result = rescored(folder, tmp_path / "folder")
    control = rescored(folder / "tide-search.target.txt", tmp_path / "pair", decoy=folder / "tide-search.decoy.txt")
    assert result.psms().equals(control.psms())
    assert len(result.psms(0.05)) > 60


def sides(folder, target_name, decoy_name, decoys_in_target=0, mark="DECOY_", first_scan=0):
    targets = named(TARGETS, lambda name: False)
    decoys = [replace(p, proteins=[mark + p.proteins[0]], sequence=p.sequence[::-1]) for p in targets]
    saved(folder, searches.pepxml(targets + decoys[:decoys_in_target]), target_name)
    saved(folder, searches.pepxml([replace(p, scan=p.scan + first_scan) for p in decoys]), decoy_name)
    return folder


@pytest.mark.parametrize("names", [("a.pep.xml", "a.decoy.pep.xml"), ("Target_a.pep.xml", "Decoy_a.pep.xml")])
def test_other_engines_pairs_are_found(tmp_path, names):
    [file] = percogrid.inspect(sides(tmp_path, *names))
    assert (file["psms"], file["decoys"], file["is_separate_search"]) == (80, 40, True)


@pytest.mark.parametrize(
    ("decoy_name", "more"),
    [("b.decoy.pep.xml", {}), ("a.decoy.pep.xml", {"decoys_in_target": 10}), ("a.decoy.pep.xml", {"mark": ""})],
)
def test_files_are_not_paired_without_evidence(tmp_path, decoy_name, more):
    assert len(percogrid.inspect(sides(tmp_path, "a.pep.xml", decoy_name, **more))) == 2


def test_namesakes_of_other_spectra_are_refused(tmp_path):
    with pytest.raises(InputError, match="shares only 0 of 40 spectra"):
        rescored(sides(tmp_path / "in", "a.pep.xml", "a.decoy.pep.xml", first_scan=100), tmp_path)


# Columns


@pytest.mark.slow
def test_a_boolean_column_is_a_feature_in_parquet_as_in_text(tmp_path):
    counts = [
        len(rescored(case(f"sage_semi/results.sage.{ending}"), tmp_path / ending).psms(0.01))
        for ending in ("tsv", "parquet")
    ]
    assert counts[0] == counts[1] > 430


@pytest.mark.parametrize(
    ("format", "end", "element"),
    [
        ("pepxml", "</search_hit>", '<search_score name="semi" value="{}"/>'),
        ("mzid", "</SpectrumIdentificationItem>", '<userParam name="semi" value="{}"/>'),
        ("idxml", "</PeptideHit>", '<UserParam type="string" name="semi" value="{}"/>'),
    ],
)
def test_a_boolean_score_is_a_feature_in_xml(tmp_path, format, end, element):
    words = iter(["true", "false"] * 10)
    text = re.sub(end, lambda _: element.format(next(words)) + end, getattr(searches, format)(named(TARGETS[:20])))
    assert Loaded(saved(tmp_path, text))["feature:semi"] == [1, 0] * 10


def test_whether_an_engine_accepted_a_match_is_no_feature():
    assert "passThreshold" not in Loaded(data("mzid/msgf_combined.mzid")).features


@pytest.mark.slow
def test_sages_other_charges_are_read_and_exported(tmp_path):
    path = case("sage_charge/results.sage.pin")
    header, *rows = read_rows(path)
    flags = {charge: header.index(f"z={charge}") for charge in range(2, 7)}
    charges = [int(row[header.index("z=other")]) or next(z for z in flags if row[flags[z]] == "1") for row in rows]
    assert Loaded(path)["charge"] == charges
    assert 1 in charges
    result = rescored(path, tmp_path, QUICKLY)
    [written] = percogrid.export(result, tmp_path / "lfq.tsv", format="flashlfq", q=1, strict=False)
    assert "1" in {row[2] for row in read_rows(written)}


@pytest.mark.slow
def test_metamorpheus_folder_is_read_as_with_its_older_header(tmp_path):
    text = case("metamorpheus/AllPSMs_FormattedForPercolator.tab").read_text()
    control = rescored(saved(tmp_path, text.replace("Peptides", "Peptide")), tmp_path / "control", QUICKLY)
    result = rescored(case("metamorpheus"), tmp_path, QUICKLY)
    assert result.summary["counts"] == control.summary["counts"]
    assert len(result.psms(0.05)) > 100


# Peptides


def test_a_point_mutation_changes_the_residue():
    run = Loaded(case("point_mutation.t.xml.gz"))
    peptides = {row["psm_id"].partition("_")[0]: row["proforma"] for row in run.rows}
    assert (peptides["78"], peptides["263"]) == ("ADNTSANAVVPLEK", "ADNTPANAVVPLEK")


@pytest.mark.slow
def test_a_mass_offset_makes_a_form_with_its_mass(tmp_path):
    result = rescored(case("mass_offset.pep.xml.gz"), tmp_path)
    [psm] = [row for row in result.psms(0.01).to_pylist() if row["scan"] == 11185]
    assert psm["proforma"] == "[+203.0794]?VLDDPEIKNDPVIYGFGQAVQHAYLMPK"
    [table] = percogrid.export(result, tmp_path / "lfq.tsv", format="flashlfq")
    masses = {row[4]: row[5] for row in read_rows(table)}
    assert float(masses[psm["proforma"]]) == pytest.approx(3359.6748, abs=1e-3)

    [pepxml] = percogrid.export(result, tmp_path / "out.pep.xml")
    [hit] = etree.parse(pepxml).iterfind(".//{*}spectrum_query[@start_scan='11185']//{*}search_hit")
    assert float(hit.get("calc_neutral_pep_mass")) == pytest.approx(3156.5954, abs=1e-3)
    assert float(hit.get("massdiff")) == pytest.approx(203.093, abs=1e-3)
    [mzid] = percogrid.export(result, tmp_path / "out.mzid")
    unplaced = [mod for mod in etree.parse(mzid).iter("{*}Modification") if mod.get("location") is None]
    assert {float(mod.get("monoisotopicMassDelta")) for mod in unplaced} == {203.0794}


@pytest.mark.slow
def test_the_masses_alone_show_the_offsets_that_comet_declares(tmp_path):
    path = case("mass_offset.pep.xml.gz")
    declared = Loaded(path)["proforma"]
    text = gzip.decompress(path.read_bytes()).decode().replace("mass_offsets", "other")
    assert Loaded(saved(tmp_path, text))["proforma"] == declared
    percogrid.convert(path, tmp_path / "converted.pin")
    converted = Loaded(tmp_path / "converted.pin")
    assert [text.count("?") for text in converted["proforma"]] == [text.count("?") for text in declared]
    assert "mass-mismatch" not in converted.codes


def shifted(psms, shifts):
    """The search as a PIN whose precursors are heavier by these masses, at 2 ppm."""
    rng = random.Random(1)
    header, *rows = [line.split("\t") for line in searches.pin(psms).splitlines()]
    for row, shift in zip(rows, shifts, strict=True):
        row[3] = str((float(row[4]) + shift) * (1 + rng.gauss(0, 2e-6)))
    return [header, *rows]


@pytest.mark.parametrize("has_calculated_masses", [True, False])
def test_offsets_are_found_in_a_pin_at_any_isotope_peak(tmp_path, has_calculated_masses):
    psms = searches.made_up(1, "nMS", 600)
    offsets = [0, 0, HEXNAC, PHOSPHO, -18.010565, 1234.56] * 100
    rows = shifted(psms, [offset + ISOTOPE * (at % 5 == 0) for at, offset in enumerate(offsets)])
    rows = rows if has_calculated_masses else [row[:4] + row[5:] for row in rows]
    run = Loaded(write_rows(tmp_path / "a.pin", rows))
    forms = [psm.spelled("{}", "{}-") for psm in psms]
    assert run["proforma"] == [
        f"[{offset:+.4f}]?{form}" if offset else form for offset, form in zip(offsets, forms, strict=True)
    ]
    assert [parse_peptide(text).proforma for text in run["peptide"]] == run["proforma"]


@pytest.mark.parametrize("count", [300, 5000])
@pytest.mark.parametrize("kind", ["isotopes", "open", "open with peaks", "wide window"])
def test_isotope_errors_and_open_searches_make_no_forms(tmp_path, kind, count):
    rng = random.Random(1)

    def wrong(least, most):
        return rng.randint(least, most) * 1.0005 + rng.gauss(0, 0.05)

    draw = {
        "isotopes": lambda: rng.randint(-1, 6) * ISOTOPE,
        "open": lambda: wrong(-150, 500),
        "open with peaks": lambda: rng.choice([0, 0, 0, HEXNAC, PHOSPHO, PHOSPHO, wrong(-150, 500)]),
        "wide window": lambda: rng.choice([0, wrong(-10, 10)]),
    }[kind]
    rows = shifted(unmodified(1, count), [draw() for _ in range(count)])
    assert not any("?" in text for text in Loaded(write_rows(tmp_path / "a.pin", rows))["proforma"])


@pytest.mark.slow
def test_calculated_masses_with_a_modification_too_many_make_no_forms():
    assert not any("?" in text for text in Loaded(data("pin/scope2_FP97AA.pin.gz"))["proforma"])


@pytest.mark.parametrize(
    "parameters",
    [
        {"mass_offsets": "0/0.984/1.00335/-17.0265"},
        {"use_detailed_offsets": "1", "mass_offsets_detailed": "0.0(aa=);0.98400(aa=N_d=136.06,250.09);-17.0265(aa=Q)"},
    ],
)
def test_msfraggers_offsets_are_told_from_isotope_errors(tmp_path, parameters):
    shifts = iter([0, ISOTOPE, 0.984, -17.0265, -17.0265 + ISOTOPE, 2 * ISOTOPE])
    text = re.sub(
        r'(?<=precursor_neutral_mass=")[\d.]+',
        lambda mass: str(float(mass[0]) + next(shifts)),
        searches.pepxml(unmodified(1, 6)),
    )
    listed = "".join(f'<parameter name="{name}" value="{value}"/>' for name, value in parameters.items())
    run = Loaded(saved(tmp_path, text.replace("</search_summary>", f"{listed}</search_summary>")))
    offsets = [text.rpartition("?")[0] for text in run["proforma"]]
    assert offsets == ["", "", "[+0.9840]", "[-17.0265]", "[-17.0265]", ""]


# MS-GF+


def msgf_tsv(psms, is_unrolled, has_scans=True):
    header = "#SpecFile SpecID ScanNum FragMethod Precursor IsotopeError PrecursorError(ppm) Charge Peptide Protein"
    rows = [f"{header} DeNovoScore MSGFScore SpecEValue EValue QValue PepQValue".split()]
    for psm in psms:
        peptide = psm.spelled("{}", label=lambda psm, at: f"{psm.mods[at][1]:+.3f}")
        names = [name.replace("decoy_", "XXX_") for name in psm.proteins]
        cells = [(f"K.{peptide}.A", name) for name in names]
        cells = cells if is_unrolled else [(peptide, ";".join(f"{name}(pre=K,post=A)" for name in names))]
        start = ["a.mgf", f"index={psm.scan}", psm.scan if has_scans else -1, "HCD", psm.mz, 0, 0.1, 2]
        end = [99, round(10 * psm.score), 10**-psm.score, 10 ** (6 - psm.score), 0, 0]
        rows += [list(map(str, [*start, *cell, *end])) for cell in cells]
    return rows


@pytest.mark.parametrize("has_scans", [True, False])
@pytest.mark.parametrize("is_unrolled", [True, False])
def test_msgfs_own_table_is_read(tmp_path, is_unrolled, has_scans):
    psms = [
        replace(psm, proteins=["decoy_" * psm.is_decoy + f"NP_{psm.scan + at}.1" for at in range(len(psm.proteins))])
        for psm in searches.made_up(1, "nMS")
    ]
    run = Loaded(write_rows(tmp_path / "a.tsv", msgf_tsv(psms, is_unrolled, has_scans)))
    assert run["proforma"] == [psm.spelled("{}", "{}-") for psm in psms]
    assert run["proteins"] == [[name.replace("decoy_", "XXX_") for name in psm.proteins] for psm in psms]
    assert run["is_decoy"] == [psm.is_decoy for psm in psms]
    assert run["scan"] == [psm.scan for psm in psms]
    assert run["precursor_mass"] == pytest.approx([psm.mass + searches.PROTON for psm in psms], abs=1e-4)
    assert set(run["feature:enzn"]) == {1}
    assert not [name for name in run.features if "QValue" in name]


def test_a_synopsis_has_its_symbols_weighed_and_its_label_exported(tmp_path):
    tmt = 229.162932
    header = "ResultID Scan FragMethod SpecIndex Charge PrecursorMZ DelM DelM_PPM MH Peptide Protein NTT DeNovoScore"
    rows = [f"{header} MSGFScore MSGFDB_SpecEValue Rank_MSGFDB_SpecEValue EValue QValue PepQValue IsotopeError".split()]
    psms = searches.made_up(1, "MSY")
    masses = {psm.sequence: psm.mass + tmt * (1 + psm.sequence.count("K")) for psm in psms}
    for psm in psms:
        peptide = psm.spelled("{}", label=lambda psm, at: "*" if psm.sequence[at - 1] == "M" else "#")
        weights = [masses[psm.sequence] / 2 + searches.PROTON + 1e-3, 0, 0, masses[psm.sequence] + searches.PROTON]
        scores = [2, 99, round(10 * psm.score), 10**-psm.score, 1, 10 ** (6 - psm.score), 0, 0, 0]
        for isoform in (1, 2):
            protein = f"{'XXX_' if psm.is_decoy else ''}NP_{psm.scan}.{isoform}"
            cells = [len(rows), psm.scan, "HCD", psm.scan, 2, *weights, f"K.{peptide}.A", protein, *scores]
            rows.append(list(map(str, cells)))
    write_rows(tmp_path / "in" / "liver_msgfplus_syn.txt", rows)
    result = rescored(tmp_path / "in", tmp_path, QUICKLY, strict=False)
    [run] = result.summary["runs"]
    assert (run["name"], run["rows"]["read"], run["rows"]["kept"]) == ("liver", 240, 120)
    labelled = ("[+229.1629]-" + psm.spelled("{}").replace("K", "K[+229.1629]") for psm in psms)
    assert sorted(result.psms()["proforma"].to_pylist()) == sorted(labelled)
    [written] = percogrid.export(result, tmp_path / "out.pep.xml", q=1, strict=False)
    hits = list(etree.parse(written).iter("{*}search_hit"))
    assert len(hits) == 90
    for hit in hits:
        assert float(hit.get("calc_neutral_pep_mass")) == pytest.approx(masses[hit.get("peptide")], abs=1e-3)
