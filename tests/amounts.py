"""Made-up quantitative studies with known ratios: their searches, intensities and sample tables."""

import csv
import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import percogrid
from support import write_rows

QUICK = percogrid.Settings(preset="classic", proteins=percogrid.ProteinSettings(grid="quick"))
CHANNELS = ["126", "127N", "127C", "128N", "128C", "129N", "129C", "130N", "130C", "131"]
_RESIDUES = np.array(list("ADEFGHLMNPQSTVWY"))
_HEADER = ["SpecId", "Label", "ScanNr", "Score", "Other", "Charge", "Peptide", "Proteins"]


def random_peptides(rng, count):
    return ["".join(row) + "K" for row in _RESIDUES[rng.integers(len(_RESIDUES), size=(count, 11))]]


def write_search(path, ions, rng, wrong=60):
    """A PIN with a sure match for each (peptide, charge, proteins), and some wrong targets and decoys.

    The match of the ion at place n has the scan 2n + 1.
    """
    rows = [_HEADER]
    for place, (peptide, charge, proteins) in enumerate(ions):
        features = [f"{rng.normal(12):.3f}", f"{rng.normal(3):.3f}", charge]
        rows.append([f"{path.stem}_{2 * place + 1}", 1, 2 * place + 1, *features, f"K.{peptide}.A", *proteins])
    for place, peptide in enumerate(random_peptides(rng, 2 * wrong)):
        label, mark = (1, "") if place % 2 else (-1, "decoy_")
        scan = 2 * (len(ions) + place) + 1
        features = [f"{rng.normal():.3f}", f"{rng.normal():.3f}", 2]
        rows.append([f"{path.stem}_{scan}", label, scan, *features, f"K.{peptide}.A", f"{mark}X{rng.integers(10**6)}"])
    return write_rows(path, [list(map(str, row)) for row in rows])


@dataclass
class Study:
    searches: Path  # a folder
    intensities: Path
    samples: Path
    truth: dict  # each protein's log2 ratio of the condition B to A
    conditions: dict  # by sample

    def run(self, output, **options):
        given = {"quantify": self.intensities, "samples": self.samples, "settings": QUICK} | options
        return percogrid.run(self.searches, output, **given).datasets["searches"]


def _proteome(rng, proteins):
    """Three peptides of each protein, and their levels. A third of the proteins are up fourfold or twofold in B."""
    peptides = random_peptides(rng, 3 * proteins)
    owners = np.arange(3 * proteins) // 3
    ratios = np.select([np.arange(proteins) % 6 == 0, np.arange(proteins) % 6 == 1], [2.0, 1.0], 0.0)
    levels = rng.normal(22, 1.5, proteins)[owners] + rng.normal(0, 1.5, len(owners))
    return peptides, owners, ratios, levels


def label_free(folder, samples=6, proteins=150, seed=1, wrong=60):
    """Samples of unequal loading, in one run each. Faint ions are often missing."""
    rng = np.random.default_rng(seed)
    peptides, owners, ratios, levels = _proteome(rng, proteins)
    conditions = {f"{'AB'[number % 2]}{number // 2 + 1}": "AB"[number % 2] for number in range(samples)}
    lines = ["run\tpeptide\tcharge\tintensity\n"]
    for sample, condition in conditions.items():
        values = levels + (condition == "B") * ratios[owners] + rng.normal(0, 0.15, len(levels))
        seen = np.flatnonzero(values + rng.normal(0, 1.5, len(values)) > 19.5)
        intensities = np.exp2(values + rng.normal(0, 0.7))
        write_search(
            folder / "searches" / f"run_{sample}.pin",
            [(peptides[at], 2, [f"P{owners[at]}"]) for at in seen],
            rng,
            wrong,
        )
        lines += [f"run_{sample}\t{peptides[at]}\t2\t{intensities[at]:.1f}\n" for at in seen]
    (folder / "ions.tsv").write_text("".join(lines))
    rows = [["run", "sample", "condition"], *([f"run_{name}", name, value] for name, value in conditions.items())]
    truth = {f"P{number}": ratio for number, ratio in enumerate(ratios)}
    return Study(folder / "searches", folder / "ions.tsv", write_rows(folder / "samples.tsv", rows), truth, conditions)


def isobaric(folder, plexes=2, proteins=150, seed=1, swapped=()):
    """TMT10 plexes of two fractions, with a pool in channel 131. The first plex is mostly A, and the second mostly B.

    A tenth of the spectra are flattened by interference, and their score says so. The two channels in `swapped` hold
    each other's sample in the first plex, unknown to the sample table.
    """
    rng = np.random.default_rng(seed)
    peptides, owners, ratios, levels = _proteome(rng, proteins)
    conditions = {"pool": "pool"}
    table = [["run", "plex", "fraction", "channel", "sample", "condition"]]
    for plex in range(1, plexes + 1):
        of_channels = ["AB"[(at >= 6) == (plex % 2 == 1)] for at in range(9)]
        names = [f"{condition}{plex}{at}" for at, condition in enumerate(of_channels)]
        conditions |= dict(zip(names, of_channels, strict=True))
        amounts = np.exp2(ratios[:, None] * (np.array(of_channels) == "B") + rng.normal(0, 0.05, (proteins, 9)))
        amounts = np.column_stack([amounts, (1 + np.exp2(ratios)) / 2]) * np.exp2(rng.normal(0, 0.5, 10))
        if plex == 1 and swapped:
            places = [CHANNELS.index(channel) for channel in swapped]
            amounts[:, places] = amounts[:, places[::-1]]
        for fraction in (1, 2):
            run = f"plex{plex}_f{fraction}"
            seen = np.flatnonzero(rng.random(len(peptides)) < 0.6)
            write_search(
                folder / "searches" / f"{run}.pin", [(peptides[at], 2, [f"P{owners[at]}"]) for at in seen], rng
            )
            is_impure = rng.random(len(seen)) < 0.1
            reporters = np.where(is_impure[:, None], 20, amounts[owners[seen]])
            reporters *= np.exp2(levels[seen, None] - 8 + rng.normal(0, 1, (len(seen), 1)))
            reporters *= np.exp2(rng.normal(0, 0.1, reporters.shape))
            rows = [["ScanNumber", *CHANNELS, "InterferenceScore"]]
            for place, values in enumerate(reporters):
                rows.append(
                    [str(2 * place + 1), *(f"{value:.2f}" for value in values), "0.2" if is_impure[place] else "0.9"]
                )
            write_rows(folder / "reporters" / f"{run}.tsv", rows)
            for channel, sample in zip(CHANNELS, [*names, "pool"], strict=True):
                table.append([run, f"plex{plex}", str(fraction), channel, sample, conditions[sample]])
    truth = {f"P{number}": ratio for number, ratio in enumerate(ratios)}
    return Study(
        folder / "searches", folder / "reporters", write_rows(folder / "samples.tsv", table), truth, conditions
    )


def searches_of_ions(table, folder):
    """Searches for ProteoBench's wide table of ions, with a match wherever it has an intensity. Gives the runs."""
    with gzip.open(table, "rt") as handle:
        header, *rows = csv.reader(handle, delimiter="\t")
    rng = np.random.default_rng(1)
    for column, run in enumerate(header[4:], 4):
        ions = [(row[3], row[2], row[1].split(";")) for row in rows if row[column] not in ("NA", "0")]
        write_search(folder / f"{run}.pin", ions, rng, wrong=500)
    return header[4:]


def abundances(result):
    """The log2 abundances of a result's groups, by their first accession and by sample."""
    names = {row["group"]: row["proteins"][0] for row in result.proteins().to_pylist()}
    found = {}
    for row in pq.read_table(result.path / "protein_abundances.parquet").to_pylist():
        found.setdefault(names[row["group"]], {})[row["sample"]] = row["log2_abundance"]
    return found


def ratios_of(values, first, second):
    """The mean of the samples `first` less that of `second`, for each protein that is seen twice on both sides."""
    ratios = {}
    for protein, by_sample in values.items():
        sides = [[by_sample[sample] for sample in samples if sample in by_sample] for samples in (first, second)]
        if min(map(len, sides)) >= 2:
            ratios[protein] = np.mean(sides[0]) - np.mean(sides[1])
    return ratios


def errors_of(result, study):
    """How far each protein's ratio of B to A is from the truth."""
    sides = ([sample for sample, value in study.conditions.items() if value == condition] for condition in "BA")
    ratios = ratios_of(abundances(result), *sides)
    return np.array([ratio - study.truth[protein] for protein, ratio in ratios.items() if protein in study.truth])
