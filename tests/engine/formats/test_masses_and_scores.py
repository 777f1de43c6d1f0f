"""Modifications that a file only names or leaves out, the check of its masses, and the scale of its scores."""

import math
import random
import re
from dataclasses import replace

import pytest
import searches
from loaded import Loaded
from pyteomics import mass
from searches import PROTON

from percogrid import InputError
from percogrid.engine.formats.searches.idxml import with_shifts
from percogrid.engine.naming.peptides import parse_peptide
from support import write_rows

TMT, TMTPRO = 229.162932, 304.207146


def loaded(tmp_path, text, **options):
    (path := tmp_path / "search").write_text(text, encoding="utf-8")
    return Loaded(path, **options)


@pytest.mark.parametrize(
    ("format", "right", "wrong"),
    [
        ("pin", "[+79.9663]", ""),
        ("pin", "M[+15.9949]", "M[147.9]"),
        ("sage", "[+42.0106]-", ""),
        ("tide", "[+203.0794]", "[+203.5]"),
        ("maxquant", "(ph)", "(ox)"),
        ("idxml", "(HexNAc)", "(Hex)"),  # which has only measured masses
        ("mzid", '"Sulfo"', '"Nitro"'),
    ],
)
def test_a_lost_or_misread_modification_is_warned_of_with_an_example(tmp_path, format, right, wrong):
    text = getattr(searches, format)(searches.made_up(1, "nKMSYN" if format != "tide" else "KMSYN", 300))
    assert "mass-mismatch" not in loaded(tmp_path, text).codes
    run = loaded(tmp_path, text.replace(right, wrong))
    assert "mass-mismatch" in run.codes
    assert any(f" {psm_id} " in run.warnings for psm_id in run["psm_id"])


def labelled(psms, n_terminus=0.0, lysine=0.0, arginine=0.0):
    """The same matches with a label, on top of no other modification."""
    for psm in psms:
        shifts = [n_terminus, *({"K": lysine, "R": arginine}.get(residue, 0) for residue in psm.sequence)]
        yield replace(psm, mods={at: ("", shift) for at, shift in enumerate(shifts) if shift})


def test_a_pin_may_leave_out_labels_and_give_average_masses(tmp_path):
    light = list(labelled(searches.made_up(1)))
    for psms in (
        list(labelled(light, TMTPRO, TMTPRO)),
        light[:60] + list(labelled(light[60:], 0, 8.014199, 10.008269)),
    ):
        assert "mass-mismatch" not in loaded(tmp_path, re.sub(r"n?\[\+[\d.]+\]", "", searches.pin(psms))).codes
    rows = [line.split("\t") for line in searches.pin(light).splitlines()]
    for row, psm in zip(rows[1:], light, strict=True):
        row[4] = str(mass.calculate_mass(sequence=psm.sequence, average=True) + PROTON)
    assert "mass-mismatch" not in Loaded(write_rows(tmp_path / "average.pin", rows)).codes


def test_a_name_is_weighed_by_measured_masses_or_else_kept_and_warned_of(tmp_path):
    psms = searches.made_up(1, "MSK", 300)
    text = searches.idxml(psms).replace("(GG)", "(Homemade)")
    run = loaded(tmp_path, text)
    assert run["proforma"] == [psm.spelled("{}") for psm in psms]
    assert (
        sum("K[Homemade]" in peptide for peptide in run["peptide"])
        == len([1 for p in psms if "114" in p.spelled("{}")])
        > 5
    )
    run = loaded(tmp_path, re.sub(r'MZ="[^"]*"', "", text))
    assert "unknown-modification" in run.codes and "Homemade" in run.warnings
    assert any("K[Homemade]" in form for form in run["proforma"])


def test_one_short_name_may_stand_for_several_modifications(tmp_path):
    psms = searches.made_up(2, "KMS", 200)
    text = re.sub(r"\((gg|tr)\)", "(zz)", searches.maxquant(psms))
    single = [at for at, line in enumerate(text.splitlines()[1:]) if line.count("(zz)") == 1]
    found = loaded(tmp_path, text)["proforma"]
    assert len(single) > 20 and [found[at] for at in single] == [psms[at].spelled("{}") for at in single]


@pytest.mark.parametrize(
    ("text", "proforma"),  # as pyOpenMS 3.6 reads each
    [
        ("PEPT[250.1]K", "PEPT[+149.0523]K"),
        ("PEPT[+250.1]K", "PEPT[+250.1000]K"),
        ("PEPT[181]M[147]K", "PEPT[+79.9663]M[+15.9949]K"),
        ("PEPM[15.9949]K", "PEPM[-115.0456]K"),
        ("n[43]PEPK.[16.0187]", "[+42.0106]-PEPK-[-0.9840]"),
        (".[100.5]PEPKc[100.5]", "[+99.4922]-PEPK-[+83.4973]"),
    ],
)
def test_in_openms_an_unsigned_mass_is_the_whole_residues(text, proforma):
    assert parse_peptide(with_shifts(text)).proforma == proforma


def msms(tmp_path, psms, **columns):
    """MaxQuant's table of these labelled matches, whose sequence and `Mass` are those of the plain peptides."""
    header, *rows = (line.split("\t") for line in searches.maxquant(list(labelled(psms))).splitlines())
    rows = [[*row, *(str(value(psm)) for value in columns.values())] for row, psm in zip(rows, psms, strict=True)]
    return Loaded(write_rows(tmp_path / "msms.txt", [[*header, *columns], *rows]))


def assert_labelled(run, psms):
    assert run["proforma"] == [psm.spelled("{}", "{}-") for psm in psms]
    assert run["calculated_mass"] == pytest.approx([psm.mass + PROTON for psm in psms], abs=1e-4)
    assert "mass-mismatch" not in run.codes


def b2_and_y1(psm):
    shifts = [shift for at, (_, shift) in psm.mods.items() if at <= 2]
    y1 = mass.fast_mass("R", "y", 1) + psm.mods.get(len(psm.sequence), ("", 0))[1]
    return f"{mass.fast_mass(psm.sequence[:2], 'b', 1) + sum(shifts)};{y1}"


def test_maxquants_isobaric_label_is_told_by_its_fragments_or_else_by_its_reporter_ions(tmp_path):
    psms = list(labelled(searches.made_up(1), TMT, TMT))
    reporters = {f"Reporter intensity {kind}{n}": lambda _: 5 for n in range(1, 17) for kind in ("", "corrected ")}
    run = msms(tmp_path, psms, Matches=lambda _: "b2;y1", Masses=b2_and_y1, **reporters)
    assert_labelled(run, psms)
    assert "TMT" in run.adjustments and "uncertain-label" not in run.codes
    run = msms(tmp_path, psms, **reporters)
    assert_labelled(run, list(labelled(psms, TMTPRO, TMTPRO)))
    assert "uncertain-label" in run.codes and "TMTpro" in run.warnings
    assert "uncertain-label" in msms(tmp_path, psms, **{"Reporter intensity 1": lambda _: 5}).codes


def test_maxquants_silac_is_told_by_the_mz_or_by_the_fragments_of_each_state(tmp_path):
    plain = searches.made_up(1)
    psms = [
        *labelled(plain[:40]),
        *labelled(plain[40:80], 0, 4.025107, 6.020129),
        *labelled(plain[80:], 0, 8.014199, 10.008269),
    ]
    assert_labelled(msms(tmp_path, psms, **{"m/z": lambda psm: f"{psm.mz:.5f}"}), psms)
    unexplained = msms(tmp_path, psms, **{"m/z": lambda psm: psm.mz + 300})
    assert "uncertain-label" in unexplained.codes and "120" in unexplained.warnings
    psms = psms[:40] + psms[80:]
    state = {"Labeling state": lambda psm: int(bool(psm.mods))}
    assert_labelled(msms(tmp_path, psms, **state, Matches=lambda _: "b2;y1", Masses=b2_and_y1), psms)
    assert "uncertain-label" in msms(tmp_path, psms, **state).codes


def test_an_empty_mass_is_worked_out_and_another_empty_cell_is_named(tmp_path):
    psms = searches.made_up(1, "MSK")
    rows = [line.split("\t") for line in searches.maxquant(psms).splitlines()]
    row = next(at for at, psm in enumerate(psms, 1) if [name for name, _ in psm.mods.values()] == ["Oxidation"])
    rows[row][5] = ""
    run = Loaded(write_rows(tmp_path / "msms.txt", rows))
    assert run["calculated_mass"][row - 1] == pytest.approx(psms[row - 1].mass + PROTON, abs=1e-4)
    rows[7][4] = ""
    with pytest.raises(InputError, match="line 8, column 'Charge': the value is empty"):
        Loaded(write_rows(tmp_path / "msms.txt", rows))


def with_score(name, values):
    psms = [replace(psm, score=value) for psm, value in zip(searches.made_up(1), values, strict=True)]
    return searches.pepxml(psms).replace('"xcorr"', f'"{name}"')


LOGS = [random.Random(number).uniform(-30, 5) for number in range(120)]


@pytest.mark.parametrize(
    ("name", "values", "feature", "expected"),
    [
        ("expect", map(math.exp, LOGS), "ln_expect", LOGS),
        ("expect", LOGS, "expect", LOGS),
        ("X:lnExpect", map(abs, LOGS), "X:lnExpect", map(abs, LOGS)),
        ("NegLog10PValue", map(abs, LOGS), "NegLog10PValue", map(abs, LOGS)),
        ("pvalue", map(abs, LOGS), "pvalue", map(abs, LOGS)),
        ("homolog_evalue", map(math.exp, LOGS), "ln_homolog_evalue", LOGS),
        ("expect", [-1, *map(math.exp, LOGS[1:])], "ln_expect", [math.nan, *LOGS[1:]]),
    ],
    ids=range(7),
)
def test_a_score_is_a_logarithm_once(tmp_path, name, values, feature, expected):
    run = loaded(tmp_path, with_score(name, values))
    assert run[f"feature:{feature.lower()}"] == pytest.approx(list(expected), abs=1e-5, nan_ok=True)


def test_a_decoy_search_gets_the_scale_of_its_target_search(tmp_path):
    (decoy := tmp_path / "decoy").write_text(with_score("expect", [2.0] * 120), encoding="utf-8")
    run = loaded(tmp_path, with_score("expect", LOGS), decoy=decoy)
    assert run["feature:expect"] == pytest.approx(LOGS + [2] * 120, abs=1e-5)
