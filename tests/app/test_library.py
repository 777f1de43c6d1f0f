"""A spectral library from simulated runs, whose peptides, spectra and warps are known, and from real searches."""

import json
import re
import shutil
from collections import Counter, defaultdict

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyteomics import mass

import percogrid
from percogrid import InputError, Settings, UsageError
from percogrid.engine.library import spectra
from spreadsheets import dict_rows
from support import data, percogrid_command, write_rows

PROTON = mass.nist_mass["H+"][0][0]
FORMULAS = {"4": "C2H3NO", "21": "HPO3", "35": "O"}
SHIFTS = {number: mass.calculate_mass(formula=formula) for number, formula in FORMULAS.items()}
SHIFTS["737"] = mass.calculate_mass(formula="C8C[13]4H20NN[15]O2")
ACID = mass.calculate_mass(formula="H3PO4")
WARPS = {"a": lambda t: 600 + 5400 * t, "b": lambda t: 5 + 40 * t + 30 * t**2, "c": lambda t: 100 + 1800 * t}
QUICKLY = Settings(preset="classic")


def fragment_mz(modified, series, number, charge=1):
    """By pyteomics, from the library's own spelling."""
    residues = re.findall(r"(?:^\(UniMod:\d+\))?[A-Z](?:\(UniMod:\d+\))?", modified)
    text = "".join(residues[:number] if series == "b" else residues[-number:])
    shift = sum(SHIFTS[found] for found in re.findall(r"UniMod:(\d+)", text))
    return mass.fast_mass(re.sub(r"\(.*?\)", "", text), ion_type=series, charge=charge) + shift / charge


class Simulation:
    """Three fractions that overlap with their neighbours. The PINs leave out carbamidomethyl, and `b` is in minutes."""

    def __init__(self, folder, runs="abc", change=lambda run, row: row):
        self.folder = folder
        self.random = np.random.default_rng(1)
        self.peptides = [self.peptide() for _ in range(480)]
        self.times = dict(zip(self.peptides, self.random.random(480), strict=True))
        (folder / "pins").mkdir(parents=True)
        (folder / "spectra").mkdir()
        for at, run in enumerate(runs):
            self.write(run, range(140 * at, 140 * at + 200), change)

    def peptide(self):
        sequence = "".join(self.random.choice(list("ACDEFGHLNPQSTVWY"), self.random.integers(8, 14))) + "K"
        return sequence.replace("C", "C(UniMod:4)").replace("S", "S(UniMod:21)", int(self.random.random() < 0.3))

    def write(self, run, numbers, change):
        matches = [
            (self.peptides[n], f"P{2 * n // 3}", 1, 2 + (n % 4 == 0), 10 + self.random.random()) for n in numbers
        ]
        matches += [(*match[:4], match[4] - 2) for match in matches[:20]]
        matches += [(self.peptide(), f"decoy_P{n}", -1, 2, self.random.random()) for n in range(500, 560)]
        matches += [(self.peptide(), f"P{n}", 1, 2, self.random.random()) for n in range(600, 660)]
        rows = []
        lines = []
        for scan, (peptide, protein, label, charge, score) in enumerate(matches, 1):
            length = len(re.sub(r"\(.*?\)", "", peptide))
            protonated = fragment_mz(peptide, "y", length)
            spelled = peptide.replace("(UniMod:4)", "").replace("(UniMod:21)", "[79.9663]")
            row = {"SpecId": f"{run}_{scan}", "Label": label, "ScanNr": scan, "ExpMass": protonated + 1e-3}
            row |= {"CalcMass": protonated, "RetentionTime": WARPS[run](self.times.get(peptide, 0.5)), "Score": score}
            rows.append(change(run, row | {"Charge": charge, "Peptide": f"K.{spelled}.A", "Proteins": protein}))
            peaks = [(fragment_mz(peptide, "y", number), 10 * number) for number in range(2, length)]
            peaks += [(fragment_mz(peptide, "b", 3), 1000 if score > 10 else 1)]
            if "21" in peptide:
                peaks += [(fragment_mz(peptide, "b", length - 1) - ACID, 7)]
            lines += ["BEGIN IONS", f"SCANS={scan}", f"PEPMASS={(protonated - PROTON) / charge + PROTON}"]
            lines += [*(f"{mz + 0.003:.4f} {height}" for mz, height in sorted(peaks)), "END IONS"]
        write_rows(self.folder / "pins" / f"{run}.pin", [list(rows[0]), *([*map(str, row.values())] for row in rows)])
        (self.folder / "spectra" / f"{run}.mgf").write_text("\n".join(lines) + "\n")

    def rescored(self, settings=QUICKLY):
        [self.result] = percogrid.run(self.folder / "pins", self.folder / "out", settings=settings).datasets.values()
        return self

    def export(self, name="lib.tsv", **options):
        options = {"spectra": self.folder / "spectra", "format": "library" if ".tsv" in name else None} | options
        return percogrid.export(self.result, self.folder / name, overwrite=True, **options)[0]


def entries_of(path):
    entries = defaultdict(list)
    for row in dict_rows(path):
        entries[row["ModifiedPeptideSequence"], int(row["PrecursorCharge"])].append(row)
    return entries


def codes(caplog):
    return {record.finding["code"] for record in caplog.records if hasattr(record, "finding")}


def assert_masses_agree(entries):
    for (modified, charge), rows in entries.items():
        whole = fragment_mz(modified, "y", len(rows[0]["PeptideSequence"]), charge)
        assert float(rows[0]["PrecursorMz"]) == pytest.approx(whole, abs=2e-5)
        for row in rows:
            fragment_charge = int(row["FragmentCharge"])
            mz = fragment_mz(modified, row["FragmentType"], int(row["FragmentSeriesNumber"]), fragment_charge)
            mz -= {"noloss": 0, "H3PO4": ACID}[row["FragmentLossType"]] / fragment_charge
            assert float(row["ProductMz"]) == pytest.approx(mz, abs=2e-5)


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    return Simulation(tmp_path_factory.mktemp("library")).rescored()


@pytest.fixture(scope="module")
def entries(simulation):
    return entries_of(simulation.export())


def test_there_is_an_entry_for_each_precursor_that_passes_at_all_three_levels(simulation):
    tables = {level: pq.read_table(simulation.result.path / f"{level}.parquet") for level in simulation.result.levels}
    rows = {level: [row for row in table.to_pylist() if not row["is_decoy"]] for level, table in tables.items()}
    sizes = []
    for q in (0.01, 0.1):
        peptides = {row["proforma"] for row in rows["peptides"] if row["q_value"] <= q}
        proteins = {name for row in rows["proteins"] if row["q_value"] <= q for name in row["proteins"]}
        psms = [row for row in rows["psms"] if row["q_value"] <= q and row["proforma"] in peptides]
        expected = {(row["sequence"], row["charge"], *row["proteins"]) for row in psms}
        found = entries_of(simulation.export(q=q))
        written = [(some[0]["PeptideSequence"], charge, some[0]["ProteinId"]) for (_, charge), some in found.items()]
        assert sorted(written) == sorted(entry for entry in expected if entry[2] in proteins)
        assert len(written) >= 480
        sizes += [len(written), len(expected)]
    assert sizes[0] < sizes[2] and sizes[0::2] != sizes[1::2]


def test_the_masses_agree_with_pyteomics_and_hold_the_implicit_modification(simulation, entries):
    assert_masses_agree(entries)
    assert {modified for modified, _ in entries} >= set(simulation.peptides)
    with_loss = {key[0] for key, rows in entries.items() if any(row["FragmentLossType"] == "H3PO4" for row in rows)}
    assert with_loss == {modified for modified, _ in entries if "UniMod:21" in modified}
    assert max(Counter(row["TransitionId"] for rows in entries.values() for row in rows).values()) == 1


def test_an_entry_has_the_spectrum_of_the_best_match(simulation, entries):
    for number, peptide in enumerate(simulation.peptides):
        strongest = max(entries[peptide, 2 + (number % 4 == 0)], key=lambda row: float(row["LibraryIntensity"]))
        assert (strongest["Annotation"], strongest["LibraryIntensity"]) == ("b3", "10000")


def test_the_times_of_all_fractions_are_on_one_scale(simulation, entries):
    known = [(simulation.times.get(key[0]), float(rows[0]["NormalizedRetentionTime"])) for key, rows in entries.items()]
    true, written = np.array([pair for pair in known if pair[0] is not None]).T
    assert (written.min(), written.max()) == (0, 100)
    assert np.abs(np.polyval(np.polyfit(true, written, 1), true) - written).max() < 1


def test_genes_come_from_a_fasta_that_is_given(simulation, entries, tmp_path):
    fasta = tmp_path / "proteins.fasta"
    fasta.write_text("".join(f">P{number} A protein GN=G{number}\nPEPTIDEK\n" for number in range(700)))
    rows = dict_rows(simulation.export(fasta=fasta))
    assert {row["GeneName"] == row["ProteinId"].replace("P", "G") for row in rows} == {True}
    assert {row["GeneName"] for rows in entries.values() for row in rows} == {""}


def test_a_shared_peptide_names_only_its_accepted_groups(tmp_path):
    shared = {4: "P1;P3", 5: "P3;P600"}  # by scan; P600 has only a poor match besides, and is set aside
    simulation = Simulation(
        tmp_path, "a", lambda _, row: row | {"Proteins": shared.get(row["ScanNr"], row["Proteins"])}
    )
    pin = tmp_path / "pins" / "a.pin"
    pin.write_text(pin.read_text().replace(";", "\t"))
    first_rows = {key[0]: rows[0] for key, rows in entries_of(simulation.rescored().export()).items()}
    named = [
        (first_rows[peptide]["ProteinId"], first_rows[peptide]["Proteotypic"]) for peptide in simulation.peptides[3:6]
    ]
    assert named == [("P1;P3", "0"), ("P3", "1"), ("P3", "1")]


def test_msp_holds_the_same_entries(simulation, entries):
    records = simulation.export("lib.msp").read_text().strip().split("\n\n")
    assert len(records) == len(entries)
    for record, ((modified, charge), rows) in zip(records, entries.items(), strict=True):
        name, weight, comment, count, *peaks = record.split("\n")
        fields = dict(field.split("=") for field in comment.split()[1:])
        residues = list(rows[0]["PeptideSequence"])
        assert name == f"Name: {''.join(residues)}/{charge}"
        for place, residue, mod in (listed.split(",") for listed in fields["Mods"].split("/")[1:]):
            residues[int(place)] = residue + {"Carbamidomethyl": "(UniMod:4)", "Phospho": "(UniMod:21)"}[mod]
        assert "".join(residues) == modified
        assert float(weight[4:]) / charge + PROTON == pytest.approx(float(fields["Parent"]), abs=1e-5)
        assert float(fields["iRT"]) == float(rows[0]["NormalizedRetentionTime"])
        assert count == f"Num peaks: {len(rows)}"
        assert [float(peak.split("\t")[0]) for peak in peaks] == [float(row["ProductMz"]) for row in rows]


def test_each_spectrum_file_is_read_once(simulation, monkeypatch):
    read = []
    read_spectra = spectra.read_spectra
    monkeypatch.setattr(spectra, "read_spectra", lambda path: read.append(path.name) or read_spectra(path))
    simulation.export()
    assert sorted(read) == ["a.mgf", "b.mgf", "c.mgf"]


def test_missing_and_wrong_spectra_are_refused_and_nothing_is_written(simulation, tmp_path):
    def refused(given, cause):
        with pytest.raises(InputError, match=cause):
            simulation.export("refused.tsv", spectra=given)
        assert not (simulation.folder / "refused.tsv").exists()

    refused(None, "--spectra")
    folder = shutil.copytree(simulation.folder / "spectra", tmp_path / "spectra")
    whole = (folder / "c.mgf").read_text()
    (folder / "c.mgf").unlink()
    refused(folder, "in run 'c'")
    shutil.copy(folder / "a.mgf", folder / "c.mgf")
    refused(folder, r"c\.mgf: has the spectrum and precursor of only")
    (folder / "c.mgf").write_text(re.sub(r"(SCANS=1[0-7]\d\nPEPMASS=)", r"\g<1>1", whole))
    refused(folder, ": 80 of ")
    (folder / "c.mgf").write_text(re.sub(r"(?m)^(\d)", r"1\1", whole))
    refused(folder, r"c\.mgf: .* b and y ions")


def test_a_precursor_whose_spectrum_is_missing_is_left_out_with_a_warning(simulation, entries, tmp_path, caplog):
    folder = shutil.copytree(simulation.folder / "spectra", tmp_path / "spectra")
    (folder / "c.mgf").write_text(re.sub(r"(SCANS=(150|30)\nPEPMASS=)", r"\g<1>1", (folder / "c.mgf").read_text()))
    lost = entries.keys() - entries_of(simulation.export(spectra=folder)).keys()
    assert [modified for modified, _ in lost] == [simulation.peptides[429]]  # run b has the other one too
    assert "rows-left-out" in codes(caplog)


def test_options_that_would_spoil_a_library_are_refused(simulation):
    for options in ({"all": True}, {"time_unit": "minutes"}):
        with pytest.raises(UsageError):
            simulation.export(**options)
    with pytest.raises(InputError, match="--q"):
        simulation.export(q=0)


def test_a_run_that_cannot_be_aligned_gives_no_times(tmp_path, caplog):
    def shuffled(run, row):
        return row | {"RetentionTime": row["Score"] % 1} if run == "c" else row

    simulation = Simulation(tmp_path, change=shuffled).rescored()
    with pytest.raises(InputError, match="retention time"):
        simulation.export()
    comments = re.findall(r'Comment: (.*)ModifiedPeptide="(.*?)"', simulation.export("lib.msp").read_text())
    timed = {modified for fields, modified in comments if "iRT=" in fields}
    assert timed & set(simulation.peptides) == set(simulation.peptides[:340])
    assert codes(caplog) >= {"unaligned-runs", "empty-fields"}


def test_fixed_modifications_are_told_from_the_precursors_where_there_is_no_calculated_mass(tmp_path):
    simulation = Simulation(tmp_path, "a", lambda _, row: {key: row[key] for key in row if key != "CalcMass"})
    assert {modified for modified, _ in entries_of(simulation.rescored().export())} >= set(simulation.peptides[:200])


def test_a_mass_is_not_guessed(tmp_path, caplog):
    def with_fault(**cells):
        return lambda _, row: row | cells if row["ScanNr"] == 50 else row

    ambiguous = Simulation(tmp_path / "x", "a", with_fault(Peptide="K.AEGXDLK.A")).rescored()
    assert not any("X" in modified for modified, _ in entries_of(ambiguous.export()))
    assert "rows-left-out" in codes(caplog)
    unweighed = Simulation(tmp_path / "y", "a", with_fault(Peptide="K.AEG[Foo]TD[Bar]LK.A")).rescored()
    with pytest.raises(InputError, match=r": 1 of .* mass"):
        unweighed.export()


def test_the_second_match_of_a_chimeric_spectrum_gives_no_entry(tmp_path, caplog):
    simulation = Simulation(
        tmp_path, "a", lambda _, row: row | {"ScanNr": 50, "Score": 9} if row["ScanNr"] == 51 else row
    )
    psms = simulation.rescored(Settings(preset="classic", chimeric=True)).result.psms().to_pylist()
    first, second = sorted((row for row in psms if row["scan"] == 50), key=lambda row: -row["score"])
    assert (first["psm_id"], second["psm_id"]) == ("a_50", "a_51")
    written = {modified for modified, _ in entries_of(simulation.export())}
    assert set(simulation.peptides[:200]) - written == {simulation.peptides[50]}
    assert "rows-left-out" in codes(caplog)


def test_the_classes_of_fdr_groups_decide(tmp_path):
    simulation = Simulation(tmp_path, "a").rescored(Settings(preset="classic", fdr_groups="charge"))
    psms = [row for row in simulation.result.psms().to_pylist() if not row["is_decoy"]]
    q = 0.01  # the fifty peptides of charge 3 are too few to show it
    assert {row["charge"] for row in psms if row["q_value"] <= q} == {2, 3}
    assert {charge for _, charge in entries_of(simulation.export(q=q))} == {2}


def test_a_tmt_search_has_its_label_and_finds_the_spectra_that_it_was_rescored_with(tmp_path):
    spectra = shutil.copy(data("spectra/tmt_f13.mgf.gz"), tmp_path)
    job = percogrid.run(data("spectra/tmt_f13.pin.gz"), tmp_path / "out", spectra=spectra, settings=QUICKLY)
    [result] = job.datasets.values()
    done = percogrid_command(
        "export", result.path, "-o", tmp_path / "l.tsv", "--format", "library", "--q", 0.05, "--json"
    )
    entries = entries_of(tmp_path / "l.tsv")
    assert json.loads(done.stdout)["ok"]
    assert len(entries) > 100
    assert all(
        modified.startswith("(UniMod:737)") and not re.search(r"[CK](?!\()", modified) for modified, _ in entries
    )
    assert_masses_agree(entries)
    (tmp_path / "tmt_f13.mgf.gz").unlink()
    with pytest.raises(InputError, match=r"tmt_f13\.mgf\.gz: was moved"):
        percogrid.export(result, tmp_path / "l.msp", q=0.05)


def test_a_mascot_file_gives_its_own_peaks(tmp_path):
    search = shutil.copy(data("mascot/F015264.dat"), tmp_path)
    [result] = percogrid.run(search, tmp_path / "out", settings=QUICKLY).datasets.values()
    text = percogrid.export(result, tmp_path / "lib.msp", q=0.1)[0].read_text()
    records = text.strip().split("\n\n")
    assert len(records) > 50
    queries = dict(re.findall(r'(?s)name="query(\d+)".*?Ions1=(\S*)', data("mascot/F015264.dat").read_text()))
    for record in records:
        peaks = np.array(re.findall(r"([\d.]+):", queries[re.search(r'PSM="query:(\d+)', record)[1]]), float)
        assert all(np.abs(peaks - float(line.split()[0])).min() <= 0.5 for line in record.split("\n")[4:])
    moved = shutil.move(search, tmp_path / "moved.dat")
    assert percogrid.export(result, tmp_path / "again.msp", q=0.1, spectra=moved)[0].read_text() == text
    with pytest.raises(InputError, match="F016528"):
        percogrid.export(result, tmp_path / "wrong.msp", q=0.1, spectra=data("mascot/F016528.dat"))
