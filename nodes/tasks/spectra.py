"""Add the features of its spectra to a run whose spectrum file is known only once its table has been read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from percogrid.engine.errors import InputError
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.features.from_spectra import SpectrumFeatures
from percogrid.engine.formats.searches.records import PsmBlock
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.naming.files import plain_name
from percogrid.engine.rescoring.columns import shared_features
from percogrid.engine.settings import ReadSettings
from percogrid.nodes.store.files import put_on_disk, read_parquet, write_parquet
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.parts import ParsedRun, RunContents, side_by_side, sketch_name


def _block(psms: pa.Table) -> PsmBlock:
    """ProForma spells the fixed modifications too, where the input's own spelling may not."""
    return PsmBlock(side_by_side(pa.table({"peptide": psms["proforma"]}), psms), np.zeros((0, 0), np.float32))


def with_spectra(run: ParsedRun, choices: Sequence[Path], settings: ReadSettings) -> ParsedRun:
    """The run in a stage of its own. `choices` are the spectrum files of a folder."""
    path = SpectrumFolder(choices).file_of(run.contents["spectrum_file"])
    if path is None:
        name = plain_name(run.contents["spectrum_file"])
        raise InputError.at(choices[0].parent, f"holds no spectrum file named after the run {name!r}")
    inputs = Inputs([path], run.stage.store)
    before = run.contents
    stage = run.stage.store.run_stage(run.key, inputs.hashes)

    def write(folder: Path) -> RunContents:
        with inputs.unchanged(), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            spectra = SpectrumFeatures(path, settings, Path(scratch))
            spectra.settle_tolerance(_block(read_parquet(part.path)) for part in run.parts)
            has_ions = before["has_ions"]
            for part in run.parts:
                psms = read_parquet(part.path)
                features, ions = spectra.of(_block(psms))
                added = {feature_column(name): values.astype(np.float32) for name, values in features.items()}
                write_parquet(side_by_side(psms, pa.table({**added, IONS_COLUMN: ions})), folder / part.path.name, True)
                has_ions |= ions.null_count < len(ions)
            findings = [(0, finding) for finding in spectra.check()]
            features_now = shared_features({"spectra": spectra.names, "search": before["features"]})
            tolerance = spectra.tolerance
            del spectra  # which maps files of the scratch folder
        sketch = sketch_name(before["number"])
        put_on_disk(run.stage / sketch, folder / sketch)
        return {
            **before,
            "features": features_now,
            "has_ions": has_ions,
            "fragment_tolerance": tolerance,
            "findings": [*before["findings"], *findings],
        }

    return replace(run, stage=stage, contents=stage.build(write), inputs=run.inputs + inputs.described, held=None)
