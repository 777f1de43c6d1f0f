"""Abundances: against known ratios and a plain analysis, and what they cost."""

from __future__ import annotations

import csv
import gzip
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from harness import PERCOGRID, Bench, measure, median_seconds
from study import WORKERS, unpacked

import percogrid

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import amounts

_DESIGNED = {"HUMAN": 0, "YEAST": 1, "ECOLI": -2}  # log2 ratios of the first three runs to the others
_REFERENCE_CHANNEL = "131"
_LEAST_PURITY = 0.5

Abundances = dict[str, dict[str, float]]  # log2, by protein and sample


def _rows(path: Path) -> list[dict[str, str]]:
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def _by_directlfq(python: Path, ions: Path, runs: list[str], folder: Path) -> Abundances:
    """directLFQ's proteins, from the ions that belong to one protein."""
    table = folder / "ions.aq_reformat.tsv"
    with table.open("w") as file:
        print("protein", "ion", *runs, sep="\t", file=file)
        for row in _rows(ions):
            if ";" not in row["Proteins"]:
                ion = row["Modified sequence"] + row["Charge"]
                print(row["Proteins"], ion, *(row[run] for run in runs), sep="\t", file=file)
    measure(python, Path(__file__).with_name("outside") / "run_directlfq.py", table)
    return {
        row["protein"]: {run: np.log2(float(row[run])) for run in runs if float(row[run])}
        for row in _rows(Path(f"{table}.protein_intensities.tsv"))
    }


def _errors(values: Abundances, runs: list[str], species: str) -> np.ndarray:
    ratios = amounts.ratios_of(values, runs[:3], runs[3:])
    return np.array([ratio - _DESIGNED[species] for name, ratio in ratios.items() if name.endswith(species)])


def known_ratios(bench: Bench) -> None:
    """The error of each protein's log2 ratio in a mix of three species, beside directLFQ."""
    ions = bench.data / "quant" / "hye_dda_ions.tsv.gz"
    folder = bench.fresh("hye")
    runs = amounts.searches_of_ions(ions, folder / "searches")
    ours = amounts.abundances(percogrid.run(folder / "searches", folder / "out", quantify=ions).datasets["searches"])
    python = bench.program("directlfq-python")
    theirs = _by_directlfq(python, ions, runs, folder) if python else None
    for species in _DESIGNED:
        errors = _errors(ours, runs, species)
        most = None
        least = None
        if theirs:
            peer = _errors(theirs, runs, species)
            most = float(np.median(np.abs(peer)))
            least = 0.95 * len(peer)
            print(f"  {species}, directLFQ: error {most:.3f}, centre {np.median(peer):+.3f}, {len(peer):,} proteins")
        bench.report(f"{species}, median absolute error", np.median(np.abs(errors)), most=most)
        bench.report(f"{species}, proteins", len(errors), least=least)
        bench.report(f"{species}, centre off by", abs(np.median(errors)), most=0.1 if species == "HUMAN" else None)


def absent_pool(bench: Bench) -> None:
    """iPRG2016 with FragPipe's intensities: abundances that proteins of pool A get in sample B, which lacks them."""
    ions = bench.data / "quant" / "iprg2016_fragpipe_combined_ion.tsv.gz"
    [result] = percogrid.run(bench.data / "iprg2016_sage", bench.fresh(), quantify=ions).datasets.values()
    proteins = {row["proforma"]: row["proteins"] for row in result.rows("peptides", 0.01)}
    unshared: Counter[tuple[str, str]] = Counter()  # a protein's peptides in a sample that pool B lacks
    for row in pq.read_table(result.path / "peptide_abundances.parquet").to_pylist():
        if not any(name.endswith("poolB") for name in proteins[row["proforma"]]):
            unshared.update((name, row["sample"]) for name in proteins[row["proforma"]])
    groups = {row["group"]: row["proteins"] for row in result.rows("proteins", 0.01)}
    of_pool_a = [
        row
        for row in pq.read_table(result.path / "protein_abundances.parquet").to_pylist()
        if all(name.endswith("poolA") for name in groups[row["group"]])
    ]
    in_b = [row for row in of_pool_a if row["sample"].startswith("B")]
    borrowed = [row["n_peptides"] > max(unshared[name, row["sample"]] for name in groups[row["group"]]) for row in in_b]
    bench.report("abundances in A", len(of_pool_a) - len(in_b))
    bench.report("abundances in B", len(in_b))
    bench.report("of those, through a shared peptide", sum(borrowed), most=0)


def _plain_ratios(bench: Bench, result: percogrid.Result) -> dict[str, dict[int, float]]:
    """By sample and group: each channel's sum over a plex's pure PSMs of one group, over the reference, centred."""
    group_of = {name: row["group"] for row in result.rows("proteins", 0.01) for name in row["proteins"]}
    described = _rows(bench.data / "quant" / "study_samples.tsv")
    plex_of = {row["run"]: row["plex"] for row in described}
    samples = {(row["plex"], row["channel"]): row["sample"] for row in described}
    by_run = defaultdict(list)
    for row in result.psms(0.01).select(["run", "scan", "proteins"]).to_pylist():
        groups = {group_of[name] for name in row["proteins"] if name in group_of}
        if len(groups) == 1:
            by_run[row["run"]].append((str(row["scan"]), groups.pop()))

    sums: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
    for run, matches in by_run.items():
        [path] = (bench.data / "quant" / "study_reporters").glob(f"{run}.*")
        scans = {row["ScanNumber"]: row for row in _rows(path)}
        for scan, group in matches:
            if scan in scans and float(scans[scan]["InterferenceScore"]) >= _LEAST_PURITY:
                reporters = [value for name, value in scans[scan].items() if name.startswith("Ion_")]
                for channel, value in zip(amounts.CHANNELS, reporters, strict=True):
                    sums[plex_of[run], channel][group] += float(value)

    ratios = {}
    for (plex, channel), values in sums.items():
        reference = sums[plex, _REFERENCE_CHANNEL]
        if channel != _REFERENCE_CHANNEL:
            logs = {
                group: np.log2(value / reference[group])
                for group, value in values.items()
                if value and reference[group]
            }
            centre = np.median(list(logs.values()))
            ratios[samples[plex, channel]] = {group: value - centre for group, value in logs.items()}
    return ratios


def study_abundances(bench: Bench) -> None:
    """The study with its reporter ions, in turns with the job without them; and its ratios beside a plain analysis."""
    quant = bench.data / "quant"
    flags = ("--quantify", quant / "study_reporters", "--samples", quant / "study_samples.tsv", "--reference", "ref")
    folder = unpacked(bench)
    rounds = [(bench.run(folder, *WORKERS), bench.run(folder, *WORKERS, *flags)) for _ in range(3)]
    without, quantified = median_seconds(rounds)
    bench.report("quantified, s", quantified)
    bench.report("what quantifying adds", quantified / without - 1, most=0.25)
    bench.report("largest process, MiB", max(job.peak_mib for _, job in rounds), most=1024)

    result = percogrid.open_result(bench.work / "out" / "study")
    ours: dict[str, dict[int, float]] = defaultdict(dict)
    for row in pq.read_table(result.path / "protein_abundances.parquet").to_pylist():
        ours[row["sample"]][row["group"]] = row["log2_abundance"]
    correlations = []
    for sample, plain in _plain_ratios(bench, result).items():
        groups = list(plain.keys() & ours[sample].keys() & ours["ref"].keys())
        ratios = [ours[sample][group] - ours["ref"][group] for group in groups]
        correlations.append(np.corrcoef(ratios, [plain[group] for group in groups])[0, 1])
    bench.report("samples", len(correlations), least=18)
    bench.report("least correlation with the plain analysis", min(correlations), least=0.9)


def many_samples(bench: Bench) -> None:
    """Simulated label-free studies of 100 and 1,000 samples: the whole job, and --quantify added to a finished one."""
    whole = []
    added = []
    for count in (100, 1000):
        study = amounts.label_free(bench.fresh("samples"), samples=count, proteins=500, wrong=200)
        job = (study.searches, *WORKERS, "--preset", "classic", "--samples", study.samples)
        whole.append(bench.run(*job, "--quantify", study.intensities))
        bench.run(*job)
        added.append(measure(*PERCOGRID, "run", *job, "--quantify", study.intensities, "-o", bench.work / "out"))
        errors = amounts.errors_of(percogrid.open_result(bench.work / "out" / "searches"), study)
        bench.report(f"{count} samples, s", whole[-1].seconds)
        bench.report(f"{count} samples, median absolute error", np.median(np.abs(errors)))
    bench.report("whole job, times as long", whole[1].seconds / whole[0].seconds, most=12)
    bench.report("added to a finished job, times as long", added[1].seconds / added[0].seconds, most=12)
    bench.report("largest process, MiB", whole[1].peak_mib, most=1024)


BENCHMARKS = (known_ratios, absent_pool, study_abundances, many_samples)
