"""The one parser each for a peptide, a spectrum's id, a protein field and a label."""

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from percogrid.engine.naming.decoys import only_marked, unmarked
from percogrid.engine.naming.labels import is_decoy_label
from percogrid.engine.naming.mark_tally import DecoyMarkTally
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptides import is_cross_link, parse_peptide
from percogrid.engine.naming.proteins import Cleaning, names_in, names_real_protein, split_fields
from percogrid.engine.naming.spectra import native_id_format, numbers_in_psm_ids, parse_spectrum_id, psm_id_form

NOTATIONS = {
    "[+42.0106]-PEM[+15.9949]S[+79.9663]K": [
        "K.n[42.0106]PEM[15.9949]S[79.9663]K.A",
        "-.n[42.01]PEM[15.99]S[79.97]K.-",
        "R.n[42]PEM[16]S[80]K2.A",
        "n[43]PEM[147]S[167]K",
        "n[43.0184]PEM[147.0354]S[166.9984]K",
        "[+42.010565]-PEM[+15.994915]S[+79.96633]K/3",
        ".[Acetyl]-PEM[U:Oxidation]S[Phospho|INFO:sure]K.",
        "_.[UNIMOD:1]-PEM[UNIMOD:35]S[UNIMOD:21]K._",
        "(UniMod:1)PEM(UniMod:35)S(UniMod:21)K2",
        ".(Acetyl)PEM(Oxidation)S(Phospho)K",
        "_(ac)PEM(ox)S(ph)K_",
        "_(Acetyl (Protein N-term))PEM(Oxidation (M))pSK_",
        "_[Acetyl (Protein N-term)]PEM[Oxidation (M)]S[Phospho (STY)]K_.2",
        "K.PEMSK#Acetyl:0;Oxidation:3;Phospho:4.A",
        "+42.011PEM+15.995S+79.966K",
        "[K].n[+42.0106]PEM[+15.9949]S[+79.9663]K.[AR]",
        "ace-PEM<ox>S<p>K-COOH",
        "K.[Common Biological:Acetylation on X]PEM[Common Variable:Oxidation on M]S[Common Biological:Phosphorylation on S]K.A",  # noqa: E501
        "<[Oxidation]@M>[Acetyl]-PEMS[Phospho#g1(0.9)]K",
    ],
    "PEPTIDE": ["PEPTIDE", "peptide", "AK.PEPTIDE.RA", "NH2-PEPTIDE-COOH", "PEPTIDE/2", "PEPTIDE_2", "[.PEPTIDE.]"],
    "PEPK[+8.0142]-[-0.9840]": [
        "PEPK(Label:13C(6)15N(2)).(Amidated)",
        "-.PEPK[8.0142]c[-0.9840].-",
        "PEPK[+8.014]-[Amidated]",
    ],
    "PEPK[+229.1629][+8.0142]": ["PEPK[229.16,8.01]", "PEPK[UNIMOD:259][TMT6plex]"],
    "PEPC[+125.0477]K": ["PEPC(Nethylmaleimide)K", "PEPC[UNIMOD:108]K"],
    "PEPS[+42.0000]K[+42.0470]": ["PEPS[42]K[42.047]"],  # what is no rounding of a usual modification stays as it is
    "PEPM[INFO:*]K[Homemade]": ["K.PEPM*K[Homemade].A"],
    "[+79.9663]?PEPSK": ["[Phospho]?PEPSK"],
}
ALL_NOTATIONS = [(text, proforma) for proforma, texts in NOTATIONS.items() for text in texts]


@pytest.mark.parametrize(("text", "proforma"), ALL_NOTATIONS)
def test_every_notation_gives_one_proforma(text, proforma):
    assert parse_peptide(text).proforma == proforma
    assert parse_peptide(proforma).proforma == proforma


PIECES = st.sampled_from(
    [*"AKMS.-_2nc*#[]()é", "[16]", "(ox)", "[UNIMOD:4]", "+1.5", "/2", "#Oxidation:1", "", "K.", ".R"]
)


@given(
    st.lists(
        st.sampled_from([text for text, _ in ALL_NOTATIONS]) | st.lists(PIECES, max_size=9).map("".join), max_size=30
    )
)
def test_a_column_is_parsed_as_its_rows_are(texts):
    parsed, forms = parse_peptides(pa.array(texts, pa.string())), [parse_peptide(text) for text in texts]
    assert parsed.sequence.to_pylist() == [form and form.sequence for form in forms]
    assert parsed.proforma.to_pylist() == [form.proforma if form else t for form, t in zip(forms, texts, strict=True)]
    assert parsed.charge.tolist() == [(form and form.charge) or 0 for form in forms]


@pytest.mark.parametrize(
    "text",
    [
        "_.GQK[UNIMOD:1898]NSR_GQK[UNIMOD:1898]NSR._",
        "PEPKR(4)-AKDER(2)",
        "-.PEPKR(4)--AKDER(2).-",
        "PEK[XLMOD:02001#XL1]R//AK[#XL1]R",
    ],
)
def test_cross_links_are_no_single_peptide(text):
    assert parse_peptide(text) is None
    assert is_cross_link(text)


@pytest.mark.parametrize(
    ("text", "scan", "is_unique", "term"),
    [
        ("controllerType=0 controllerNumber=1 scan=4022", 4022, True, "MS:1000768"),
        ("controllerType=3 controllerNumber=1 scan=4022", 4022, False, "MS:1000768"),
        ("function=2 process=0 scan=17", 17, False, "MS:1000769"),
        ("sample=1 period=1 cycle=1523 experiment=4", 1523, False, "MS:1000770"),
        ("index=0", 0, True, "MS:1000774"),
        ("scanId=88", 88, True, "MS:1001508"),
        ("frame=12 scan=400", 12, False, "MS:1002818"),
        ("merged=7 frame=12 scanStart=400 scanEnd=420", 12, False, None),
        ("file=A1.dta", None, False, "MS:1000775"),
        ("scan=2527701 RTINSECONDS=4440.522", 2527701, True, None),
        ("4022", 4022, True, None),
        ("run.4022.4022.2", 4022, True, None),
        ('run.9.9.2 File:"run.raw", NativeID:"function=2 process=0 scan=17"', 17, False, None),
        ("1491: Scan 2621 (rt=37.8819)", 2621, True, None),
        ('Locus:1.1.1.1523.4 File:"run1.wiff"', 1523, False, None),
        ("Cmpd 12, +MSn(500.2), 20.1 min", None, False, None),
    ],
)
def test_spectrum_ids(text, scan, is_unique, term):
    assert parse_spectrum_id(text) == (scan, is_unique)
    assert (native_id_format(text) or [None])[0] == term


@pytest.mark.parametrize("name", ["run_1.478.478.3_1", "target_0_478_3_-1", "./out/é_478_3_2"])
def test_a_psm_id_tells_scan_and_charge(name):
    scans, charges = numbers_in_psm_ids(pa.array([name, "12"]), psm_id_form([name]))
    assert (scans.to_pylist(), charges.to_pylist()) == ([478, None], [3, None])
    assert psm_id_form([name, "12"]) is None


A, B = "sp|P02769|ALBU_BOVIN", "rev_tr|A9G1G9|A9G1G9_SORC5"


@pytest.mark.parametrize(
    "names", [(A, B), ("P02769", "CON__Q3SX14-2"), ("ENSP00000242848.4", "decoy_ENSP00000282007.3")]
)
@pytest.mark.parametrize(
    "layout",
    [
        *("{};{}", "{},{}", "{}, {}", "{} {}", "{}|||{}", "{}\x01{}", "{}(12),{}(7)", "{};{};", "[{}, {}]"),
        *("['{}', '{}']", '["{}","{}"]', 'c("{}", "{}")', "['{}' '{}']", "{}(pre=K,post=A);{}(pre=R,post=-)"),
        "{} Albumin, serum; precursor OS=Bos taurus;{} Fructose-1,6-bisphosphatase",
        ">{} # 1 # 615 # ID=1_1;partial=00;start_type=ATG, >{} Kinase 2, isoform CRA_b",
    ],
)
def test_any_list_of_proteins(names, layout):
    assert names_in(layout.format(*names), Cleaning(positions=True, brackets=True)) == names


@pytest.mark.parametrize(
    "name",
    [
        "sp|Q8U0|FBP_PYRFU-Fructose-1,6-bisphosphatase-OS=Pyrococcus",
        "P12081ups|SYHC_HUMAN_Histidyl-tRNAsynthetase,cytoplasmic(Chain1-509,CterminalHistag)",
        "[Contaminant]SWISS-PROT:P00761|TRYP_PIG",
        "gi|123|ref|NP_1.1|",
    ],
)
def test_punctuation_inside_one_name_parts_nothing(name):
    assert names_in(name, Cleaning()) == (name,)


def test_a_given_separator_keeps_the_rest_as_it_is():
    fields = pa.array(["A1;B2 x\x1fC3", ""])
    assert split_fields(fields, "\t").to_pylist() == [["A1;B2 x", "C3"], []]
    assert split_fields(fields, ";").to_pylist() == [["A1", "B2 x", "C3"], []]


def test_peptides_and_placeholders_are_no_proteins():
    proteins = pa.array([[A], ["PEM[15.99]K"], ["PEP_PEMK/2"], ["decoy_PEMK"], ["NA"], [], ["ACTB"]])
    assert names_real_protein(proteins, pa.array(["PEMK"] * 7)).tolist() == [True, *[False] * 5, True]


@pytest.mark.parametrize(
    "decoy", ["DECOY_sp|P1|X", "REV__sp|P1|X", "sp|P1_REVERSED|X", "sp|rev_P1|X", "sp|P1|X_rev", "DECOYsp|P1|X"]
)
def test_a_mark_is_found_at_any_place_and_taken_off(decoy):
    proteins, tally = (
        pa.array([[decoy], ["sp|P1|X"], ["sp|P04618|REV_HV1H2"], ["sp|Q9|REV1_MOUSE"]]),
        DecoyMarkTally(None),
    )
    tally.add(proteins, pa.array([False] * 4).to_numpy(False))
    assert only_marked(proteins, tally.marks).tolist() == [True, False, False, False]
    assert unmarked(decoy, tally.marks) == "sp|P1|X"


@pytest.mark.parametrize(
    ("column", "target", "decoy", "neither"),
    [
        ("Label", "1", "-1", "2"),
        ("Label", "1.0", "−1,0", ""),
        ("Label", "+1", "0", "1.5"),
        ("is_target", "True", "FALSE", "maybe"),
        ("is_decoy", "0", "1", "-1"),
        ("Reverse", "", "+", "x"),
        ("target/decoy", "target", "decoy", ""),
        ("Decoy/Contaminant/Target", "T", "D", "?"),
    ],
)
def test_label_columns(column, target, decoy, neither):
    assert [is_decoy_label(column, value) for value in (target, decoy, neither)] == [False, True, None]
