import math
import random
import re
import shutil

import pytest

import percogrid
from percogrid import InputError, ReadSettings, Settings
from percogrid.engine.formats.searches.detect import open_search
from percogrid.engine.loading.sources import open_run
from support import data, percogrid_command, read_rows

EVERY_RANK = ReadSettings(rank_delta=1000, min_peaks=0)
WITH_DECOYS = ["F015264", "F016528", "F001281", "F004129", "example_withhtml", "mascot_results"]
WITHOUT = ["F028476", "F028476-mixedheadwinbody", "F000003", "F001326", "BSA1_mascot_2_6_2"]
IONS_SCORE_AT_5_PERCENT = {"F015264": 174, "F016528": 150, "example_withhtml": 124}

PARTS = {
    "parameters": "SEARCH=MIS\nITOL=100\nITOLU=ppm\nRULES=1,8,13\nCLE=Trypsin",
    "masses": "G=57.021464\nM=131.040485\nK=128.094963\nHydrogen=1.007825\nCarbon=12\nNitrogen=14.003074\n"
    "Oxygen=15.994915\nElectron=0.000549\nC_term=17.00274\nN_term=1.007825\ndelta1=15.994915,Oxidation (M)\n"
    "NeutralLoss1=63.998285\nNeutralLoss1_master=0",
    "header": "queries=1",
    "summary": "qmass1=350.1624\nqexp1=351.1697,1+\nqmatch1=1000\nqplughole1=21.5",
    "peptides": 'q1_p1=0,350.162390,0.0,3,GMK,3,00100,35.5,0,0,0;"P1":0:1:3:1\nq1_p1_terms=R,A\n'
    'q1_p1_primary_nl=00100\nq1_p2=0,350.162390,0.0,3,MGK,3,01000,20.0,0,0,0;"P2":0:1:3:1',
    # y1; y2 less the loss, 43 ppm high; b2 without the loss; and b1, 860 ppm high.
    "query1": "title=run.44.44.1\nrtinseconds=10-20\nIons1=147.1128:30,230.1599:50,205.0641:15,58.0787:5",
}
SMALL = "MIME-Version: 1.0\nContent-Type: multipart/mixed; boundary=B\n\n"
SMALL += (
    "".join(f'--B\nContent-Type: application/x-Mascot; name="{name}"\n\n{text}\n' for name, text in PARTS.items())
    + "--B--\n"
)


def dat(name):
    return data(f"mascot/{name}.dat")


def hits_by_part(path):
    parts = re.split(r'name="(\w*(?:peptides|proteins|query1))"', path.read_text(errors="replace"))
    return {
        name: re.findall(r"(?m)^q(\d+)_p(\d+)=(?!-1\s)(.*)", text)
        for name, text in zip(parts[1::2], parts[2::2], strict=True)
    }


def test_features_of_a_match_worked_by_hand(tmp_path):
    (path := tmp_path / "small.dat").write_text(SMALL)
    reader = open_run(path, ReadSettings(min_peaks=0))
    [block] = reader.blocks(2**20)
    [row], features = block.psms.to_pylist(), dict(zip(reader.features, block.features[:, 0], strict=True))
    assert (row["psm_id"], row["scan"], row["peptide"], row["retention_time"]) == (
        "query:1;rank:1",
        44,
        "R.GM[15.9949]K.A",
        15,
    )
    expected = {
        "IonsScore": 35.5,
        "DeltaScore": 15.5,
        "ScoreOverIdentity": 5.5,
        "ScoreOverHomology": 14,
        "Modifications": 1,
    }
    expected |= {"Matched_y+": 1, "Longest_y+": 2, "Matched_b+": 0, "Intensity_y+": 0.8, "MatchedIntensityShare": 0.8}
    expected |= {"lnTotalIntensity": math.log(101), "FragmentErrorMedian": 0.005, "FragmentErrorIqr": 0.005}
    assert {name: features[name] for name in expected} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", WITH_DECOYS + WITHOUT)
def test_every_match_is_read_and_weighs_what_the_file_says(name):
    reader, hits = open_run(dat(name), EVERY_RANK), hits_by_part(dat(name))
    matches = [match for block in reader.blocks(2**20) for match in block.matches]
    search = open_search(dat(name), EVERY_RANK).search
    decoys = len(hits.get("decoy_peptides", []))
    assert (len(matches), sum(match.is_decoy for match in matches)) == (len(hits["peptides"]) + decoys, decoys)
    codes = {
        (part != "peptides", f"query:{q};rank:{p}"): text.split(",")[6]
        for part in hits
        for q, p, text in hits[part]
        if part[:2] != "et"
    }
    for match in matches:
        assert (match.precursor_mz - 1.00728) * match.charge == pytest.approx(match.measured_mass, abs=0.02)
        changes = search.modifications(match.sequence, codes[match.is_decoy, match.psm_id], {})[1]
        residues, elements = search.rules.residues, search.rules.elements
        mass = sum(map(residues.get, match.sequence)) + sum(changes.values()) + 2 * elements["H"] + elements["O"]
        assert mass == pytest.approx(match.calculated_mass, abs=0.002)


@pytest.mark.parametrize("name", WITH_DECOYS)
def test_a_querys_matches_still_compete_after_conversion(tmp_path, name):
    percogrid.convert(dat(name), tmp_path / "run.pin", settings=Settings(reading=EVERY_RANK))
    _, *rows = read_rows(tmp_path / "run.pin")
    spectra = {(row[0].split(";")[0], row[2], row[3]) for row in rows}
    assert len(spectra) == len({query for query, *_ in spectra}) < len(rows)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        *((name, "no decoy PSMs") for name in WITHOUT),
        ("F244227", "no matches"),
        ("mass_fingerprint", "mass fingerprint"),
    ],
)
def test_what_cannot_be_rescored_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        percogrid.run(dat(name), tmp_path)


@pytest.mark.parametrize("preset", ["sensitive", "classic"])
def test_rescoring_beats_the_ions_score(tmp_path, preset):
    job = percogrid.run([dat(name) for name in WITH_DECOYS], tmp_path, each=True, settings=Settings(preset=preset))
    assert job.ok
    found = {name: job.datasets[name].summary["psms"] for name in IONS_SCORE_AT_5_PERCENT}
    assert {
        name: psms["baselines"]["ions score"]["accepted"]["0.05"] for name, psms in found.items()
    } == IONS_SCORE_AT_5_PERCENT
    assert all(psms["accepted"]["0.05"] >= 0.98 * IONS_SCORE_AT_5_PERCENT[name] for name, psms in found.items())
    assert sum(psms["accepted"]["0.05"] for psms in found.values()) > sum(IONS_SCORE_AT_5_PERCENT.values())


def test_a_pair_equals_the_integrated_search_and_one_of_other_spectra_is_refused(tmp_path):
    text = dat("F015264").read_bytes()
    swapped = re.sub(
        rb'name="(decoy_)?(peptides|summary)"', lambda m: b'name="%s%s"' % (b"" if m[1] else b"decoy_", m[2]), text
    )
    (tmp_path / "decoy.dat").write_bytes(swapped)
    percogrid.convert(dat("F015264"), tmp_path / "one.pin")
    percogrid.convert(dat("F015264"), tmp_path / "two.pin", decoy=tmp_path / "decoy.dat")
    assert sorted(read_rows(tmp_path / "one.pin")) == sorted(read_rows(tmp_path / "two.pin"))
    with pytest.raises(InputError, match="same spectrum file"):
        percogrid.run(dat("F015264"), tmp_path / "out", decoy=dat("F016528"))


def test_the_command_finds_a_job_and_writes_a_dat_that_reads_back(tmp_path):
    (tmp_path / "data" / "20260101").mkdir(parents=True)
    shutil.copy(dat("F015264"), tmp_path / "data" / "20260101")
    (tmp_path / "true.txt").write_text("PEPTIDEK\n")
    command = [
        "mascot",
        "-target",
        15264,
        "-decoy",
        15264,
        "-out",
        "x",
        "--mascot-data",
        "data",
        "-validate",
        "true.txt",
    ]
    done = percogrid_command(
        *command, "-newDat", "-xml", "-features", "-rt", "-highcharge", "-chargefeature", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert sorted(p.name for p in tmp_path.glob("x*")) == [
        "x.datp",
        "x.features.txt",
        "x.log.txt",
        "x.tab.txt",
        "x.xml",
        "x_decoy.tab.txt",
    ]
    assert re.search(r"(\d+) of \1 PSMs are not in the true", (tmp_path / "x.log.txt").read_text())
    assert {"Charge", "Matched_y+++++"} <= set(read_rows(tmp_path / "x.features.txt")[0])
    assert percogrid_command(*command, cwd=tmp_path).returncode == 2

    lines = (tmp_path / "x.datp").read_text().splitlines()
    index = dict(
        line.split("=") for line in lines[lines.index('Content-Type: application/x-Mascot; name="index"') + 2 : -1]
    )
    assert len(index) > 1000
    assert all(
        lines[int(line) - 1].startswith("--") and f'name="{name}"' in lines[int(line)] for name, line in index.items()
    )
    assert {line.partition("=")[2] for line in lines if line.startswith(("qmatch", "qplughole"))} == {"1"}
    assert any(line.startswith("Warning0=Rescored") for line in lines)
    old, new = (
        [m for b in open_run(p, EVERY_RANK).blocks(2**20) for m in b.matches]
        for p in (dat("F015264"), tmp_path / "x.datp")
    )
    assert sorted((m.scan, m.sequence, m.before) for m in old) == sorted((m.scan, m.sequence, m.before) for m in new)
    scores = {m.psm_id: m.scores["IonsScore"] for m in new if not m.is_decoy}
    for psm_id, _, _, pep, *_ in read_rows(tmp_path / "x.tab.txt")[1:]:
        assert scores[psm_id] == pytest.approx(-10 * math.log10(float(pep)), abs=0.006)


def test_mutations_give_a_result_or_a_clear_error(tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "small.dat", 0
    path.write_text(SMALL[:-30])
    with pytest.raises(InputError, match=r"line \d+: the Mascot file is cut off"):
        list(open_run(path).blocks(2**20))
    for _ in range(600):
        at = rng.randrange(len(SMALL))
        path.write_text(
            SMALL[:at]
            + rng.choice(["", ",", "\n", "=", "-", "9" * 25, "e99", "X", ":"])
            + SMALL[at + rng.choice([0, 1, 9]) :]
        )
        try:
            list(open_run(path, EVERY_RANK).blocks(2**20))
        except InputError as error:
            assert "small.dat" in str(error)
            refused += 1
    assert 0 < refused < 600
