"""A search result as a run stores it, once the whole file has settled its names and masses."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from percogrid import ReadSettings
from percogrid.engine.findings import text_of
from percogrid.engine.loading.loaded_run import LoadedRun
from percogrid.engine.loading.run import Run


class Loaded:
    def __init__(self, path, decoy=None, spectra=None, block_bytes=2**20):
        with TemporaryDirectory() as scratch:
            run = LoadedRun(Run("run", path, decoy, spectra), ReadSettings(), None, Path(scratch), (block_bytes, 2**28))
            self.table = pa.concat_tables(run.tables())
        self.rows = self.table.to_pylist()
        self.features = run.reader.features
        self.marks = run.reader.marks
        self.codes = [finding["code"] for _, finding in run.findings]
        self.warnings = " ".join(text_of(finding) for _, finding in run.findings)
        self.adjustments = " ".join(run.understanding()["adjustments"])

    def __getitem__(self, column):
        return self.table[column].to_pylist()
