"""How fast search results are read."""

from __future__ import annotations

import gzip
import re
import sys
import time
from pathlib import Path
from statistics import mean, median

from harness import PERCOGRID, Bench, measure

from percogrid.engine.loading.sources import open_run

# For each format: a file, and where the stretch that can be repeated begins and ends.
_FORMATS = {
    "PIN": ("bsa/BSA1.pin", r"\nBSA1_", r"\n\Z"),
    "SQT": ("bsa/BSA1.sqt", r"\nS\t", r"\n\Z"),
    "pepXML": ("bsa/BSA1.pep.xml.gz", "<spectrum_query ", "</msms_run_summary>"),
    "mzIdentML": ("mzid/comet_mzid12.mzid", "<SpectrumIdentificationResult ", "</SpectrumIdentificationList>"),
    "X!Tandem": ("tandem/combined.t.xml", "<group id=", '<group label="input parameters"'),
    "Tide": ("tide/target.txt.gz", r"\n", r"\n\Z"),
    "Percolator XML": ("percolator-xml/pin.xml", "<fragSpectrumScan ", "</experiment>"),
    "Sage": ("sage/sage_output.tsv", r"\n", r"\n\Z"),
}
_READ = (
    *("pin/phospho_rep1.pin.gz", "pin/scope2_FP97AA.pin.gz", "pin/yeast_entrapment.pin"),
    *("mascot/F015264.dat", "bsa/BSA1.pep.xml.gz", "bsa/BSA1.sqt"),
)


def _repeated_dat(bench: Bench, times: int) -> Path:
    """F015264.dat, which has 1,000 queries, ten ranks and a decoy search, with its queries repeated."""
    text = (bench.data / "mascot/F015264.dat").read_text("latin-1")
    boundary = "--" + re.findall(r"boundary=(\S+)", text)[0]
    head, *parts, _ = text.split(boundary)
    numbered = re.compile(r'(?m)(^q[a-z]*|name="query)(\d+)')

    def shifted(part: str, copy: int) -> str:
        return numbered.sub(lambda found: f"{found[1]}{int(found[2]) + 1000 * copy}", part)

    path = bench.work / f"repeated{times}.dat"
    with path.open("w") as handle:
        handle.write(head)
        for part in (part for part in parts if not re.search('name="(query|index)', part[:99])):
            handle.write(boundary + part)
            if re.search(r'name="\w*(summary|peptides)"', part[:99]):
                rows = "".join(re.findall(r"(?m)^q.*\n", part))
                handle.writelines(shifted(rows, copy) for copy in range(1, times))
        queries = "".join(boundary + part for part in parts if 'name="query' in part[:99])
        handle.writelines(shifted(queries, copy) for copy in range(times))
        handle.write(f"{boundary}--\n")
    return path


def mascot(bench: Bench) -> None:
    """Converting a .dat of 100,000 queries with all features, on one core, start-up and writing included."""
    done = measure(*PERCOGRID, "convert", _repeated_dat(bench, 100), "-o", bench.work / "dat.pin", "--overwrite")
    bench.report("queries a second", 100_000 / done.seconds, least=2000)
    bench.report("peak memory, MiB", done.peak_mib, most=1024)


def _seconds_to_read(path: Path) -> float:
    start = time.process_time()
    for _ in open_run(path).blocks(2**22):
        pass
    return time.process_time() - start


def linear(bench: Bench) -> None:
    """How many times longer each reader takes for a file with ten times the matches. The median of three."""
    pairs = {"Mascot": [_repeated_dat(bench, times) for times in (1, 10)]}
    for name, (file, first, last) in _FORMATS.items():
        content = (bench.data / file).read_bytes()
        text = (gzip.decompress(content) if file.endswith(".gz") else content).decode().rstrip() + "\n"
        start, stop = (next(re.finditer(pattern, text)).start() for pattern in (first, last))
        usual = max(1, 500_000 // (stop - start))
        pairs[name] = [bench.work / f"{name}{times}" for times in (1, 10)]
        for path, times in zip(pairs[name], (usual, 10 * usual), strict=True):
            path.write_text(text[:start] + text[start:stop] * times + text[stop:])
    for name, (small, large) in pairs.items():
        # Ten small reads last as long as the large one, so that a change in the machine's speed touches both alike.
        rounds = [(_seconds_to_read(large), mean(_seconds_to_read(small) for _ in range(10))) for _ in range(3)]
        bench.report(name, median(long / usual for long, usual in rounds), most=13)


def reading(bench: Bench) -> None:
    """The time to read a file into the store, as a share of the first release's."""
    python = bench.program("release-python")
    if python:
        script = Path(__file__).parent / "outside" / "time_reading.py"
        for file in _READ:
            now = float(measure(sys.executable, script, bench.data / file).log)
            then = float(measure(python, script, bench.data / file).log)
            bench.report(f"{file}, {now:.3f} s for {then:.3f} s", now / then, most=1)


BENCHMARKS = (mascot, linear, reading)
