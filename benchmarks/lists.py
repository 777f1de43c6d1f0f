"""The lists of genes and of sites: their true error, and what they cost."""

from __future__ import annotations

import gzip
import re
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import comet
from harness import Bench, median_seconds
from hidden_decoys import DECOY_RATIO, hide_decoys
from study import WORKERS, unpacked

import percogrid
from percogrid import Settings

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from isoforms import Isoforms, accepted, rows_of, search

_THRESHOLDS = (0.01, 0.05)
_HUMAN = "fasta/human_target_decoy.fasta.gz"
_PHOSPHO = "pin/phospho_rep1.pin.gz"
_ISOFORMS_PER_GENE = 3


def phosphosites(bench: Bench) -> None:
    """The phosphosites of phospho_rep1, and hidden decoy sites for each visible one, summed over 12 draws."""
    result = search(bench.fresh(), bench.data / _PHOSPHO, fasta=bench.data / _HUMAN, settings=Settings())
    residues = Counter(site["residue"] for site in accepted(result, "sites") if site["modification"] == "Phospho")
    bench.report(f"accepted, {dict(residues)}", residues.total(), least=9000)

    text = gzip.decompress((bench.data / _HUMAN).read_bytes()).decode()
    decoys = "".join(re.findall(r">decoy_[^>]+", text))
    fasta = bench.work / "with-hidden.fasta"
    fasta.write_text(f"{text}\n{decoys.replace('>decoy_', '>hidden_')}")
    counts: Counter[tuple[str, float, str]] = Counter()
    for draw in range(12):
        copy = hide_decoys(bench.data / _PHOSPHO, bench.work / "hidden.pin", draw)
        hidden = search(bench.fresh(), copy, fasta=fasta, settings=Settings(decoy_ratio=DECOY_RATIO), strict=False)
        for site in rows_of(hidden, "sites"):
            kind = "visible" if site["is_decoy"] else "hidden" if site["protein"].startswith("hidden_") else "real"
            for q in _THRESHOLDS:
                if site["modification"] == "Phospho" and site["q_value"] <= q:
                    counts.update([("all", q, kind), (site["residue"], q, kind)])
    for residue in ("all", "Y"):
        for q in _THRESHOLDS:
            of_hidden, visible, real = (counts[residue, q, kind] for kind in ("hidden", "visible", "real"))
            # The hidden decoys are a third of the wrong targets.
            error = of_hidden / DECOY_RATIO / max(of_hidden + real, 1)
            what = f"{residue} at {q}: {of_hidden} hidden and {visible} visible beside {real:,} others; error in %"
            bench.report(what, 100 * error, most=120 * q)


def simulated_lists(bench: Bench) -> None:
    """The true error in % of genes, and of the sites on each residue, in 60 simulated searches with isoforms."""
    listed: Counter[tuple[str, float]] = Counter()
    wrong: Counter[tuple[str, float]] = Counter()
    for seed in range(60):
        truth = Isoforms(100 + seed)
        fasta = truth.write_fasta(bench.work / "isoforms.fasta", with_decoys=seed % 2 == 0)
        result = search(bench.fresh(), truth.write_run(bench.work / "isoforms.pin"), fasta=fasta, settings=Settings())
        for q in _THRESHOLDS:
            for gene in accepted(result, "genes", q):
                listed["genes", q] += 1
                wrong["genes", q] += truth.present.isdisjoint(gene["genes"])
            for site in accepted(result, "sites", q):
                listed[site["residue"], q] += 1
                wrong[site["residue"], q] += not truth.is_true_site(site["protein"], site["position"])
    for (name, q), count in sorted(listed.items()):
        bench.report(f"{name} at {q}, of {count:,}", 100 * wrong[name, q] / count, most=110 * q)


def gene_entrapment(bench: Bench) -> None:
    """The true error in % of the genes of Pyrococcus, in three searches by Comet against databases with entrapment."""
    program = comet.program()
    if not program:
        return
    totals: Counter[tuple[str, str]] = Counter()
    settings = Settings(entrapment="entrapment_", entrapment_ratio=9)
    for seed in (1, 2, 3):
        write_database = partial(comet.with_entrapment, bench.data, seed)
        pin = comet.pyrococcus(program, bench.data, bench.work / f"genes-{seed}" / "search.pin", write_database)
        result = search(bench.fresh(), pin, fasta=pin.with_name("db.fasta"), settings=settings, strict=False)
        for q, found in result.summary["entrapment"]["levels"]["genes"]["at"].items():
            totals.update({(q, "accepted"): found["accepted"], (q, "wrong"): found["wrong"]})
    for q in map(str, _THRESHOLDS):
        error = totals[q, "wrong"] * (1 + 1 / 9) / totals[q, "accepted"]
        bench.report(f"at {q}, {totals[q, 'wrong']} of {totals[q, 'accepted']:,}", 100 * error, most=150 * float(q))


def _write_gene_map(accessions: set[str], path: Path) -> Path:
    """A made-up map, in which neighbouring accessions are isoforms."""
    rows = (f"{name}\tG{number // _ISOFORMS_PER_GENE}\n" for number, name in enumerate(sorted(accessions)))
    path.write_text("protein\tgene\n" + "".join(rows))
    return path


def lists_cost(bench: Bench) -> None:
    """What genes add to the study, and the memory of 370 copies of the phospho search with genes and sites."""
    folder = unpacked(bench)
    bench.run(folder, *WORKERS)
    proteins = percogrid.open_result(bench.work / "out" / "study").proteins()["proteins"].to_pylist()
    gene_map = _write_gene_map(
        {name.removeprefix("XXX_") for group in proteins for name in group}, bench.work / "rat.tsv"
    )
    rounds = [(bench.run(folder, *WORKERS), bench.run(folder, *WORKERS, "--gene-map", gene_map)) for _ in range(3)]
    without, with_genes = median_seconds(rounds)
    bench.report("what genes add to the study", with_genes / without - 1, most=0.05)

    text = gzip.decompress((bench.data / _HUMAN).read_bytes()).decode()
    gene_map = _write_gene_map(set(re.findall(r">(?!decoy_)(\S+)", text)), bench.work / "human.tsv")
    job = bench.run(
        *bench.replicas(370), *WORKERS, "--fasta", bench.data / _HUMAN, "--gene-map", gene_map, "--no-strict"
    )
    bench.report("370 copies, s", job.seconds)
    bench.report("370 copies, largest process, MiB", job.peak_mib, most=1024)


BENCHMARKS = (phosphosites, simulated_lists, gene_entrapment, lists_cost)
