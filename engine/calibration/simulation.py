"""Simulated search results whose truth is known.

A study has a database of proteins, some in families that share peptides, and a reversed decoy of
each. A spectrum comes from a peptide of a present protein, or from something that is not in the
database. It gets its best target and its best decoy match, and wrong matches of both kinds follow
one distribution. As in real studies, some unknown molecules recur from run to run and draw the same
wrong peptide with much the same features.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Ints, lists_of, owners_of
from percogrid.engine.errors import UsageError

DECOY_PREFIX = "decoy_"

_RESIDUES = np.frombuffer(b"ADEFGHILMNPQSTVWY", np.uint8)
_HYDROPHOBICITY = np.array([1.1, -0.8, 0, 10.9, -0.4, -1.4, 8, 9.4, 6.7, -1, 1.9, -0.9, -0.2, 0.6, 4.8, 12.3, 4.3])
_LONGEST = 24
_FAMILY = 3  # proteins
_IN_FAMILIES = 0.3  # of the proteins
_PRESENT = 0.35  # of the proteins
_RECURRING = 0.2  # of the unknown spectra

# How far correct matches lie from wrong ones, in standard deviations.
_SHIFTS = {"Xcorr": 2.2, "DeltaCn": 1.6, "IonFraction": 1.5, "MatchedIntensity": 1.2, "Noise": 0.0}


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The size and the seed of a simulated study."""

    runs: int = 4
    spectra: int = 10_000  # in each run
    proteins: int = 3000  # targets in the database
    correct: float = 0.4  # the share of spectra whose peptide is in the database; 0 gives pure noise
    seed: int = 1

    def __post_init__(self) -> None:
        least = {"runs": 1, "spectra": 1, "proteins": _FAMILY, "seed": 0}
        problems = [f"{name} must be at least {low}" for name, low in least.items() if getattr(self, name) < low]
        if not 0 <= self.correct <= 1:
            problems.append("correct must lie between 0 and 1")
        if problems:
            raise UsageError("; ".join(problems))


class Study:
    """The database and the sample that all runs share."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        count = simulation.proteins
        rng = np.random.default_rng([simulation.seed, 0])
        self.accessions = pa.array([f"SIM{number:06}" for number in range(count)])
        self.is_present = (rng.permutation(count) < max(1, _PRESENT * count)) & (simulation.correct > 0)

        owners = owners_of(np.rint(rng.lognormal(2.8, 0.5, count)).astype(np.int64) + 1)
        families = int(count * _IN_FAMILIES) // _FAMILY * _FAMILY
        relatives = owners[:, None] // _FAMILY * _FAMILY + np.arange(_FAMILY)
        is_parent = (relatives == owners[:, None]) | (
            (owners < families)[:, None] & (rng.random(relatives.shape) < 0.2)
        )
        parents = relatives[is_parent]
        sizes = is_parent.sum(axis=1)
        names = [self.accessions, pc.binary_join_element_wise(DECOY_PREFIX, self.accessions, "")]
        self._proteins = pa.concat_arrays([pc.binary_join(lists_of(sizes, n.take(parents)), "\t") for n in names])

        self._size = len(owners)
        self._lengths = rng.integers(8, _LONGEST, self._size)
        residues = rng.integers(len(_RESIDUES), size=(self._size, _LONGEST))
        inside = np.arange(_LONGEST) < self._lengths[:, None]
        elution = (_HYDROPHOBICITY[residues] * inside).sum(axis=1)
        self._elution = (elution - elution.mean()) / elution.std()
        targets = [
            row[:length].tobytes().decode() for row, length in zip(_RESIDUES[residues], self._lengths, strict=True)
        ]
        self._peptides = pa.array([f"K.{body[::step]}K.A" for step in (1, -1) for body in targets])

        abundance = rng.lognormal(0, 1.3, count) * self.is_present
        weights = np.bincount(owners_of(sizes), abundance[parents]) * rng.lognormal(0, 1, self._size)
        self._chances = weights / weights.sum() if weights.any() else None
        unknowns = max(simulation.spectra // 2, 1)
        self._unknown_peptides = rng.integers(self._size, size=(2, unknowns))
        self._unknown_scores = rng.standard_normal((2, unknowns, len(_SHIFTS)))
        self._unknown_elution = rng.standard_normal(unknowns)

    def run(self, number: int, name: str) -> tuple[pa.Table, Flags]:
        """The columns of a PIN file, and which rows are correct matches."""
        count = self._simulation.spectra
        rng = np.random.default_rng([self._simulation.seed, 1, number])
        is_known = rng.random(count) < self._simulation.correct
        peptides = rng.integers(self._size, size=(2, count))
        scores = rng.standard_normal((2, count, len(_SHIFTS)))
        elution = rng.standard_normal(count)

        recurs = np.flatnonzero(~is_known & (rng.random(count) < _RECURRING))
        unknown = rng.integers(len(self._unknown_elution), size=len(recurs))
        peptides[:, recurs] = self._unknown_peptides[:, unknown]
        elution[recurs] = self._unknown_elution[unknown]
        scores[:, recurs] = 0.8 * self._unknown_scores[:, unknown] + 0.6 * scores[:, recurs]

        source = rng.choice(self._size, count, p=self._chances)
        quality = rng.gamma(6, 1 / 6, (count, 1))
        true_scores = rng.standard_normal((count, len(_SHIFTS))) + quality * list(_SHIFTS.values())
        is_correct = is_known & (true_scores[:, 0] > scores[0, :, 0])
        peptides[0, is_correct] = source[is_correct]
        scores[0, is_correct] = true_scores[is_correct]
        elution[is_known] = (self._elution[source] + rng.normal(0, 0.2, count))[is_known]
        errors = rng.uniform(-10, 10, (2, count))
        errors[0, is_correct] = rng.normal(rng.normal(0, 1), 2, count).clip(-10, 10)[is_correct]

        order = np.argsort(elution)
        table = self._rows(
            name,
            peptides=peptides[:, order],
            scores=scores[:, order],
            errors=errors[:, order],
            elution=elution[order],
            rng=rng,
        )
        return table, np.stack([is_correct[order], np.zeros(count, np.bool_)], axis=1).ravel()

    def _rows(
        self, name: str, peptides: Ints, scores: Floats, errors: Floats, elution: Floats, rng: np.random.Generator
    ) -> pa.Table:
        """Each spectrum's target row, then its decoy row."""
        count = len(elution)
        scans = np.repeat(np.arange(1, count + 1), 2)
        is_decoy = np.tile([False, True], count)
        charges = np.repeat(rng.integers(2, 4, count), 2)
        masses = np.repeat(rng.uniform(800, 3000, count), 2)
        ppm = errors.T.ravel()
        entries = peptides.T.ravel()
        suffixes = pa.array(np.where(is_decoy, "d", "t"))
        return pa.table(
            {
                "SpecId": pc.binary_join_element_wise(name, pa.array(scans).cast(pa.string()), suffixes, "_"),
                "Label": np.where(is_decoy, -1, 1),
                "ScanNr": scans,
                "ExpMass": masses.round(5),
                "CalcMass": (masses * (1 - ppm * 1e-6)).round(5),
                "RetentionTime": np.repeat(60 + 15 * elution.clip(-4, 4), 2).round(3),
                **{feature: scores[..., at].T.ravel().round(4) for at, feature in enumerate(_SHIFTS)},
                "AbsPpm": np.abs(ppm).round(3),
                "PepLen": self._lengths[entries] + 1,
                "Charge2": (charges == 2).astype(np.int64),
                "Charge3": (charges == 3).astype(np.int64),
                "Peptide": self._peptides.take(entries + is_decoy * self._size),
                "Proteins": self._proteins.take(entries + is_decoy * self._size),
            }
        )
