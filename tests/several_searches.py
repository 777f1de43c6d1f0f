"""Made-up spectra of known peptides, to be searched several times by engines that spell everything differently."""

import re
from dataclasses import dataclass, replace

import numpy as np
from pyteomics import mass

from support import write_rows

PROTON, ISOTOPE, ALKYLATION, HEAVY = 1.00727646688, 1.00335484, 57.021464, 8.014199

_rng = np.random.default_rng(0)
PEPTIDES = ["".join(_rng.choice(list("ACDEFGHLMNQSTVWY"), _rng.integers(8, 16))) + "K" for _ in range(6000)]
MASSES = np.array([mass.fast_mass(peptide) + ALKYLATION * peptide.count("C") for peptide in PEPTIDES])
_BY_MASS, _PER_PROTEIN, _PRESENT = np.argsort(MASSES), 10, 2000


@dataclass(frozen=True)
class Match:
    scan: int
    charge: int
    mass: float  # neutral and measured
    seconds: float
    sequence: str
    calculated: float
    protein: int
    is_decoy: bool
    scores: tuple


class Spectra:
    """Six in ten are of a peptide in the database, and `heavy` of those have a heavy lysine."""

    def __init__(self, seed, count=1500, heavy=0):
        self.seed, rng = seed, np.random.default_rng([seed, 0])
        self.scans, self.charges = np.cumsum(rng.integers(1, 5, count)), rng.integers(2, 4, count)
        self.seconds = 300 + self.scans + rng.random(count)
        self.peptides, self.is_known = rng.integers(_PRESENT, size=count), rng.random(count) < 0.6
        self.is_heavy, self.quality = rng.random(count) < heavy, rng.gamma(6, 1 / 6, count)
        self.masses = (MASSES[self.peptides] + HEAVY * self.is_heavy) * (1 + rng.normal(0, 3e-6, count))
        self.truth = {
            scan: PEPTIDES[at] if is_known else None
            for scan, at, is_known in zip(self.scans.tolist(), self.peptides, self.is_known, strict=True)
        }

    def search(self, engine, power=4.0, decoys=0, heavy=False):
        """Each spectrum's best target and best decoy. Engines agree on most wrong ones, if their database is one."""
        count, rng, matches = len(self.scans), np.random.default_rng([self.seed, 1, engine]), []
        for is_decoy, database in ((False, 0), (True, 1 + decoys)):
            shared = np.random.default_rng([self.seed, 2, database, heavy])
            steps = np.where(rng.random(count) < 0.8, shared.integers(2, 9, count), rng.integers(2, 9, count))
            found = _BY_MASS[(np.searchsorted(MASSES[_BY_MASS], self.masses - HEAVY * heavy) + steps) % len(MASSES)]
            scores = 0.8 * shared.normal(size=(count, 3)) + 0.6 * rng.normal(size=(count, 3))
            right = rng.normal(size=(count, 3)) + power * self.quality[:, None] * [1, 0.5, 0.3]
            is_right = self.is_known & (self.is_heavy == heavy) & (right[:, 0] > scores[:, 0]) & (power > 0)
            if not is_decoy:
                found[is_right], scores[is_right] = self.peptides[is_right], right[is_right]
            for at, number in enumerate(found.tolist()):
                body = PEPTIDES[number][:-1]
                sequence = (body[decoys:] + body[:decoys])[::-1] + "K" if is_decoy else PEPTIDES[number]
                spectrum = int(self.scans[at]), int(self.charges[at]), self.masses[at], self.seconds[at]
                calculated = MASSES[number] + HEAVY * heavy
                matches.append(Match(*spectrum, sequence, calculated, number // _PER_PROTEIN, is_decoy, (*scores[at],)))
        return matches


def with_other_precursors(matches):
    """As an engine gives them that picks another isotope peak for some, and another charge for a few."""

    def changed(match):
        if match.scan % 23 == 0:
            return replace(match, charge=5 - match.charge, mass=match.mass * (5 - match.charge) / match.charge)
        return replace(match, mass=match.mass + ISOTOPE * (match.scan % 7 == 0))

    return list(map(changed, matches))


def pin(path, matches, file=None):
    """As Comet's: M+H, UniProt's whole names, and no fixed modification spelled. It has no times."""
    header = ["SpecId", "Label", "ScanNr", *["FileName"] * bool(file), "ExpMass", "CalcMass", "Xcorr", "deltCn", "Sp"]
    rows = [
        [
            *(f"{path.stem}_{m.scan}_{m.charge}_{1 + m.is_decoy}", "-1" if m.is_decoy else "1", str(m.scan)),
            *[file] * bool(file),
            *(f"{value:.6f}" for value in (m.mass + PROTON, m.calculated + PROTON, *m.scores)),
            f"K.{m.sequence}.A",
            f"{'DECOY_' * m.is_decoy}sp|P{m.protein:05}|P{m.protein}_YEAST",
        ]
        for m in matches
    ]
    return write_rows(path, [[*header, "Peptide", "Proteins"], *rows])


def other_pin(path, matches, scan_of=lambda scan: scan, decimals=2, has_times=True):
    """Neutral masses, minutes, bare accessions, a suffix on decoys, and modifications by Unimod's numbers."""
    header = ["SpecId", "Label", "ScanNr", "ExpMass", *["RetentionTime"] * has_times, "Hyperscore", "Delta", "Ions"]
    header.append("Charge")
    rows = [
        [
            *(f"{m.scan}{'dt'[not m.is_decoy]}", "-1" if m.is_decoy else "1", str(scan_of(m.scan))),
            f"{m.mass:.{decimals}f}",
            *[f"{m.seconds / 60:.5f}"] * has_times,
            *(f"{20 + 3 * value:.4f}" for value in m.scores),
            str(m.charge),
            f"-.{re.sub('C', 'C[UNIMOD:4]', m.sequence)}.-",
            f"P{m.protein:05}{'_REVERSED' * m.is_decoy}",
        ]
        for m in matches
    ]
    return write_rows(path, [[*header, "Peptide", "Proteins"], *rows])


def sage(path, files):
    """One table of several spectrum files, with native ids."""
    header = (
        "peptide proteins num_proteins filename scannr rank label expmass calcmass charge rt hyperscore delta poisson"
    )
    rows = [
        [
            *(re.sub("C", "C[+57.0215]", m.sequence), f"{'rev_' * m.is_decoy}sp|P{m.protein:05}|P{m.protein}_YEAST"),
            *("1", file, f"controllerType=0 controllerNumber=1 scan={m.scan}", "1", "-1" if m.is_decoy else "1"),
            *(f"{m.mass:.4f}", f"{m.calculated:.4f}", str(m.charge), f"{m.seconds / 60:.5f}"),
            *(f"{value:.4f}" for value in m.scores),
        ]
        for file, matches in files.items()
        for m in matches
    ]
    return write_rows(path, [header.split(), *rows])
