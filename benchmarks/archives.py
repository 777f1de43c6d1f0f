"""The exported SDRF under the public validator, sdrf-pipelines."""

from __future__ import annotations

import subprocess
from pathlib import Path

from harness import Bench

import percogrid

_QUICKLY = percogrid.Settings(preset="classic")
# The validator with its ontology look-ups off. It ends with an error if it still reaches for the network.
_OFFLINE_VALIDATOR = """
import os, sys

def refuse_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        print("ERROR: the validator reached for the network", flush=True)
        os._exit(1)

sys.addaudithook(refuse_network)
from sdrf_pipelines.parse_sdrf import main
sys.argv[1:] = ["validate-sdrf", "--skip-ontology", "--sdrf_file", sys.argv[1]]
main()
"""


def validator_errors(python: Path, sdrf: Path) -> list[str]:
    done = subprocess.run([python, "-c", _OFFLINE_VALIDATOR, sdrf], capture_output=True, text=True)
    errors = [line for line in done.stdout.splitlines() if line.startswith("ERROR")]
    return errors or ([done.stderr[-2000:]] if done.returncode else [])


def sdrf(bench: Bench) -> None:
    """Whether sdrf-pipelines accepts the SDRF of a label-free study, a TMT study, and a result without samples"""
    python = bench.program("sdrf-python")
    if not python:
        return
    bsa = sorted((bench.data / "bsa").glob("BSA?.pin"))
    samples = bench.work / "bsa_samples.tsv"
    rows = (f"{run.stem}.raw\tdigest {number}\tstandard\tBos taurus\n" for number, run in enumerate(bsa, 1))
    samples.write_text("run\tsample\tcondition\torganism\n" + "".join(rows))
    quant = bench.data / "quant"
    isobaric = {"samples": quant / "study_samples.tsv", "quantify": quant / "study_reporters", "reference": "ref"}
    jobs = {
        "label-free": (bsa, {"samples": samples}),
        "TMT": (bench.data / "study", isobaric),
        "without samples": (bench.data / "bsa" / "BSA1.pep.xml.gz", {}),
    }
    for name, (inputs, options) in jobs.items():
        job = percogrid.run(inputs, bench.fresh(), name="study", settings=_QUICKLY, **options)
        [path] = percogrid.export(job.datasets["study"], bench.work / "study.sdrf.tsv", overwrite=True, strict=False)
        errors = validator_errors(python, path)
        for error in errors[:5]:
            print(f"    {error}")
        bench.report(f"{name}: the validator's errors", len(errors), most=0)


BENCHMARKS = (sdrf,)
