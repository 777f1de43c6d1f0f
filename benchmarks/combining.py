"""Several searches of the same spectra: what their combination finds, and whether its error rate holds."""

from __future__ import annotations

import gzip
import re
import subprocess
from pathlib import Path
from typing import Any

import comet
import numpy as np
from harness import PERCOGRID, Bench
from hidden_decoys import DECOY_RATIO, count_hidden, hide_decoys

import percogrid

_LOW_RESOLUTION = {"fragment_bin_tol": 1.0005, "fragment_bin_offset": 0.4, "theoretical_fragment_ions": 1}
# Each is combined with a search by the parameters that come with the spectra.
_SECOND_SEARCHES: dict[str, dict[str, object]] = {
    "low resolution": _LOW_RESOLUTION,
    "other decoys": {"database_name": "other.fasta"},
    "deamidation": {"variable_mod02": "0.984016 NQ 0 1 -1 0 0 0.0"},
    "no y ions": {"use_Y_ions": 0},
    "heavy labels, which the sample lacks": {"add_K_lysine": 8.014199, "add_R_arginine": 10.008269},
}
_ENTRAPMENT = {"entrapment": "entrapment_", "entrapment_ratio": 3}
_ENOUGH_DECOYS = 1000  # for a standard error of under 5%


def _combined(bench: Bench, inputs: list[Path], **options: Any) -> percogrid.Result:
    settings = percogrid.Settings(proteins=None, **options)
    return next(iter(percogrid.run(inputs, bench.fresh(), settings=settings).datasets.values()))


def _published(bench: Bench) -> dict[str, list[Path]]:
    cases = bench.data.parent / "cases"
    pyrococcus = bench.data / "pyrococcus"
    return {
        "two_engines": [cases / "two_engines.idXML.gz"],
        "searched_twice": sorted((cases / "searched_twice").iterdir()),
        "pyrococcus": [pyrococcus / "comet_entrapment9.pin.gz", pyrococcus / "msgfplus.mzid.gz"],
    }


def _searched_again(bench: Bench) -> dict[str, list[Path]]:
    """The spectra of pyrococcus, by Comet."""
    program = comet.program()
    if not program:
        return {}
    source = bench.data / "pyrococcus"
    folder = bench.work / "comet"
    searches = [{}, *_SECOND_SEARCHES.values()]
    paths = [folder / f"search{number}.pin" for number in range(len(searches))]
    if not paths[-1].exists():
        folder.mkdir(exist_ok=True)
        (folder / "spectra.mgf").write_bytes(gzip.decompress((source / "Velos005137.mgf.gz").read_bytes()))
        make = [*PERCOGRID, "database", "--decoys", "shuffle", "--overwrite"]
        subprocess.run(
            [*make, source / "pyro_crap.fasta.gz", "-o", folder / "db.fasta", "--entrapment", "3"], check=True
        )
        entries = (folder / "db.fasta").read_text().split("\n>")
        targets = [entry for entry in entries if not entry.startswith("decoy_")]
        (folder / "targets.fasta").write_text("\n>".join(targets))
        subprocess.run([*make, folder / "targets.fasta", "-o", folder / "other.fasta", "--seed", "7"], check=True)
        for path, changes in zip(paths, searches, strict=True):
            text = (source / "comet.params").read_text()
            for name, value in changes.items():
                text = re.sub(rf"(?m)^{name} =.*", f"{name} = {value}", text)
            (folder / "comet.params").write_text(text)
            subprocess.run([program, f"-N{path.stem}", "spectra.mgf"], cwd=folder, check=True, capture_output=True)
    return {name: [paths[0], path] for name, path in zip(_SECOND_SEARCHES, paths[1:], strict=True)}


def combinations(bench: Bench) -> None:
    """PSMs at q ≤ 0.01 in % of those of the best single search; and by entrapment, their true error in %."""
    again = _searched_again(bench)
    for name, inputs in (_published(bench) | again).items():
        result = _combined(bench, inputs, **(_ENTRAPMENT if name in again else {}))
        alone = [search["alone"]["psms"]["0.01"] for search in result.summary["searches"]]
        found = len(result.psms(0.01))
        scans = result.psms()["scan"]
        single_counts = " and ".join(f"{count:,}" for count in alone)
        bench.report(f"{name}, {found:,} for {single_counts}", 100 * found / max(alone), least=98)
        bench.report(f"{name}, scans that occur again", len(scans) - len(scans.unique()), most=0)
        if name in again:
            error = result.summary["entrapment"]["levels"]["psms"]["at"]["0.01"]["error"]
            bench.report(f"{name}, true error", 100 * error, most=1.5)


def _as_pins(bench: Bench, inputs: list[Path]) -> list[Path]:
    """A PIN for each search. An idXML file holds several."""
    if ".idXML" in inputs[0].name:
        head, *runs = gzip.decompress(inputs[0].read_bytes()).decode().split("<IdentificationRun ")
        inputs = [bench.work / f"engine{number}.idXML" for number in range(len(runs))]
        for path, run in zip(inputs, runs, strict=True):
            path.write_text(f"{head}<IdentificationRun {run.replace('</IdXML>', '')}</IdXML>")
    pins = [path if ".pin" in path.name else bench.work / f"{path.name}.pin" for path in inputs]
    for path, pin in zip(inputs, pins, strict=True):
        if pin != path:
            subprocess.run([*PERCOGRID, "convert", path, "-o", pin, "--overwrite"], check=True, capture_output=True)
    return pins


def hidden_in_combinations(bench: Bench) -> None:
    """Hidden decoy peptides for each visible one at q ≤ 0.05, summed over draws of the hidden half."""
    for name, inputs in (_published(bench) | _searched_again(bench)).items():
        pins = _as_pins(bench, inputs)
        counts = np.zeros(2, np.int64)
        for draw in range(100):
            copies = [hide_decoys(pin, bench.work / f"hidden{at}.pin", draw) for at, pin in enumerate(pins)]
            counts += count_hidden(_combined(bench, copies, decoy_ratio=DECOY_RATIO), 0.05)
            if counts[1] >= _ENOUGH_DECOYS:
                break
        hidden, visible = counts
        bench.report(f"{name}, {hidden} for {visible}", hidden / visible, most=1.1)
        # A list ends just before a visible decoy, which is why its FDR counts one more. In a short list that shows.
        bench.report(f"{name}, with that one more in each of {draw + 1} lists", hidden / (visible + draw + 1))


BENCHMARKS = (combinations, hidden_in_combinations)
