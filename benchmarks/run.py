"""Run the benchmarks that are named, or all. docs/benchmarks.md says what each measures."""

from __future__ import annotations

import argparse
import compileall
import os
import sys
from pathlib import Path

import accuracy
import archives
import combining
import estimators
import exports
import growth
import lists
import lookups
import quantification
import readers
import service
import speed
import stand_in
import study
import verdicts
from harness import Bench

import percogrid

PEERS = {
    "percolator": "the program of Percolator 3.08",
    "percolator-fido": "the program of Percolator 3.06.5",
    "percolator-rs": "the program of percolator-rs",
    "release-python": "the Python of an environment with percogrid's release 5ccc0d7",
    "percolator-adapter": "OpenMS's PercolatorAdapter",
    "ms2rescore-python": "the Python of an environment with MS2Rescore 3.1.5",
    "directlfq-python": "the Python of an environment with directLFQ 0.3.3",
    "msstitch": "the program of msstitch",
    "readers-python": "the Python of an environment with pyteomics, psm_utils and pyOpenMS",
    "sdrf-python": "the Python of an environment with sdrf-pipelines 0.1.6",
    "psi-mapping": "mzIdentML-mapping_1.2.0.xml, from the repository HUPO-PSI/mzIdentML",
}
MODULES = (
    study,
    speed,
    growth,
    readers,
    service,
    lookups,
    accuracy,
    verdicts,
    combining,
    estimators,
    lists,
    quantification,
    stand_in,
    exports,
    archives,
)
BENCHMARKS = {function.__name__: function for module in MODULES for function in module.BENCHMARKS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--work", type=Path, required=True, help="a scratch folder with room for 25 GB")
    parser.add_argument("--data", type=Path, default=os.environ.get("PERCOGRID_TEST_DATA", "../shared/data"))
    parser.add_argument("--peer-runs", type=int, default=30, help="how many of the 30 runs Percolator gets in `each`")
    for name, what in PEERS.items():
        parser.add_argument(f"--{name}", type=lambda text: Path(text).absolute(), help=what)
    options = vars(parser.parse_args())
    unknown = set(options["names"]) - set(BENCHMARKS)
    if unknown:
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    given = {name: options[name.replace("-", "_")] for name in PEERS}
    peers = {name: path if path and path.is_file() else None for name, path in given.items()}
    bench = Bench(options["data"].absolute(), options["work"].absolute(), peers, options["peer_runs"])
    compileall.compile_dir(Path(percogrid.__file__).parent, quiet=1)  # as any installation but an editable one does
    bench.work.mkdir(parents=True, exist_ok=True)
    for name in options["names"] or BENCHMARKS:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        BENCHMARKS[name](bench)
    sys.exit(f"Missed: {'; '.join(bench.missed)}" if bench.missed else 0)


if __name__ == "__main__":
    main()
