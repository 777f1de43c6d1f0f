"""The first pass over a run: parse its input into the store, and do all that needs no other run.

While its table is at hand, a run gets the features of its spectra, its derived features, and its share of the training
sample.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Groups, group_starts, to_numpy
from percogrid.engine.combining.accession_samples import AccessionSample
from percogrid.engine.errors import InputError
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.features.from_listed import INCOMPLETE_LISTS, are_lists_complete, is_unlisted
from percogrid.engine.features.from_spectra import SpectrumFeatures
from percogrid.engine.findings import warning
from percogrid.engine.formats.searches.records import NoMatches, PsmBlock
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.loading.loaded_run import REPEATED, LoadedRun
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.same_spectra import Sketch
from percogrid.engine.loading.spectrum_files import SpectrumFiles
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.naming.decoys import record_of
from percogrid.engine.rescoring.columns import listed_among, shared_features
from percogrid.engine.rescoring.scales import ScaleSample
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.settings import ReadSettings, Settings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.disk import link_or_copy
from percogrid.nodes.store.files import read_part, save_arrays, write_part
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.parts import (
    ParsedRun,
    RunContents,
    accession_sample_name,
    side_by_side,
    sketch_name,
    stored_part_name,
)
from percogrid.nodes.store.shuffle import Shuffle
from percogrid.nodes.store.stages import Store
from percogrid.nodes.tasks.derive import Derivations
from percogrid.nodes.tasks.train import draw_ahead

_SPARE = 1.25  # in the draw, since the dataset's size is only guessed
_MANY = 0.2  # of the spectra
_MIN_IN_STEP = 0.75  # chance gives at most 0.63, at four ranks
_PLACE = "place_key"
_TEXTS = ["psm_id", "peptide", "sequence", "proforma", "proteins", "spectrum_file", "spectrum_id"]


@dataclass(frozen=True)
class Preparation:
    """What the first pass must know besides its run."""

    store: Store
    dataset: str
    budget: Budget
    settings: Settings
    recipe: FeatureRecipe | None
    needs_training_sample: bool  # of the whole dataset, to train one model or to guard a saved one
    keeps_in_memory: bool  # later steps run in this process, so a run keeps its tables
    uses_listed_ions: bool = True  # a saved model may have been trained without them


def prepare_input(plan: Preparation, given: Run, share_of_bytes: float) -> list[ParsedRun]:
    """The runs of an input. Where it has several, each is left to `prepare_run` in a task of its own.

    An input without matches has none. Whether one that lacks decoys or targets can stay depends on the others.
    """
    settings = plan.settings
    is_alone = share_of_bytes == 1
    try:
        runs = ingest(plan.store, given, settings.reading, settings.decoy_pattern, plan.budget)
    except NoMatches:
        if is_alone or given.decoy:
            raise
        return []
    fault = next(filter(None, (run.contents["label_fault"] for run in runs)), None)
    if fault and is_alone:
        raise InputError.at(given.target, fault)
    runs = [replace(run, ignored=settings.ignore_features + _unused_features(plan, run)) for run in runs]
    if settings.fdr != "competition" and not fault and not all(map(is_separate_search, by_search(runs))):
        cause = (
            "spectra do not each have as many decoy as target matches, so this is a search of a concatenated "
            f"database. The {settings.fdr} estimate is only valid for separate searches; use --fdr competition"
        )
        raise InputError.at(given.target, cause)
    if not all(run.features for run in runs):
        raise InputError.at(given.target, "--ignore-feature leaves it no feature")
    expected = round(sum(run.contents["psms"] for run in runs) / share_of_bytes)
    return [run if run.contents["is_cut"] else prepare_run(plan, run, given.spectra_choices, expected) for run in runs]


def _unused_features(plan: Preparation, run: ParsedRun) -> tuple[str, ...]:
    """The features that saved models lack, and that must not choose the confident peptides for them either."""
    return () if plan.uses_listed_ions else listed_among(run.contents["features"])


def prepare_run(plan: Preparation, run: ParsedRun, spectra: Sequence[Path], expected_psms: int) -> ParsedRun:
    """Do all that needs no other run. `expected_psms` are those of the whole dataset."""
    run = with_spectra(run, spectra, plan.settings.reading) if spectra else run
    run = _with_advice(run, plan.settings)
    derivations = plan.recipe and Derivations(plan.store, plan.dataset, plan.recipe, plan.budget)
    is_complete = not (derivations and derivations.needs_others(run))
    if derivations and is_complete:
        run = derivations.derive(run)
    share = _SPARE * plan.settings.train_size / expected_psms
    # Only while the tables are at hand. A job that finds its result there already needs no sample.
    is_at_hand = is_complete and run.parts[0].in_memory is not None
    if plan.needs_training_sample and is_at_hand and share < 0.5 and not plan.keeps_in_memory:
        stage = plan.store.stage(plan.dataset, "drawn", run.identity, run.features, share, plan.settings.seed)
        draw_ahead(stage, run.parts[0], share, plan.settings.seed)
        run = replace(run, drawn=(stage, share))
    return run if plan.keeps_in_memory else run.released()


def _with_advice(run: ParsedRun, settings: Settings) -> ParsedRun:
    """The run, with the advice to give `--chimeric` if it looks like data-independent acquisition."""
    contents = run.contents
    has_rivals = contents["spectra_with_several"] > _MANY * contents["spectra"]
    is_chimeric = contents["has_windows"] and has_rivals and not contents["is_pair"]
    if not is_chimeric or settings.chimeric or not settings.has_competition:
        return run
    windows = warning(
        "isolation-windows",
        "its precursor masses are a fixed cycle of isolation windows, as in data-independent acquisition, yet only "
        "the best match of each is kept.",
        "With --chimeric, a spectrum may keep several peptides.",
    )
    return replace(run, contents={**contents, "findings": [*contents["findings"], (0, windows)]})


def ingest(
    store: Store, run: Run, settings: ReadSettings, decoy_pattern: str | None, budget: Budget
) -> list[ParsedRun]:
    """Read an input into parts of whole spectra. The same content under any name is read only once.

    The runs all have the input's name. If it was read just now and is one part, its run has the table in memory.
    """
    inputs = Inputs(run.paths, store)
    read = partial(_ingest_search, store, inputs, settings, decoy_pattern, budget)
    runs = read(replace(run, search=run.search or 0))
    others = range(1, len(runs[0].contents["searches"])) if run.search is None else ()
    for number in others:
        runs += read(replace(run, search=number))
    return runs


def by_search(runs: Sequence[ParsedRun]) -> list[list[ParsedRun]]:
    """The runs of one input, for each search that it holds."""
    return [list(search) for _, search in groupby(runs, key=lambda run: run.contents["search"])]


def _ingest_search(
    store: Store,
    inputs: Inputs,
    settings: ReadSettings,
    decoy_pattern: str | None,
    budget: Budget,
    run: Run,
) -> list[ParsedRun]:
    only_part: pa.Table | None = None  # where the stage is built now and has no other
    stage = store.run_stage(inputs.hashes, len(run.searches), run.search, settings, decoy_pattern, budget)

    def write(folder: Path) -> list[RunContents]:
        nonlocal only_part
        with inputs.unchanged(), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            loaded = LoadedRun(run, settings, decoy_pattern, Path(scratch), (budget.block_bytes, budget.part_bytes))
            files = SpectrumFiles.of(loaded.spool)
            tallies = [_Tally() for _ in files.given]
            for number, (owner, rows) in enumerate(_parts(loaded, files, budget, folder)):
                part = loaded.with_keys(rows)
                only_part = part if number == 0 else None
                tallies[owner].add(number, part, len(rows), loaded.feature_columns)
                write_part(part, folder / stored_part_name(number))
            for number, tally in enumerate(tallies):
                save_arrays(tally.sketch, folder / sketch_name(number))
                save_arrays(reduce(AccessionSample.joined, tally.accessions), folder / accession_sample_name(number))
            loaded.check_pair()
            totals = sum((tally.totals for tally in tallies), Counter[str]())
            fault = loaded.reader.label_fault(totals["psms"], totals["decoys"])
            contents = [
                _contents(loaded, files, tally, search=run.search or 0, number=number, label_fault=fault)
                for number, tally in enumerate(tallies)
            ]
            has_all_lists = are_lists_complete(
                targets=totals["psms"] - totals["decoys"],
                decoys=totals["decoys"],
                unlisted_targets=totals["unlisted_targets"],
                unlisted_decoys=totals["unlisted_decoys"],
            )
            return contents if has_all_lists else list(map(_without_listed_ions, contents))

    built = stage.build(write)
    return [ParsedRun(run.name, stage, contents, inputs.described, in_memory=only_part) for contents in built]


def _parts(loaded: LoadedRun, files: SpectrumFiles, budget: Budget, folder: Path) -> Iterator[tuple[int, pa.Table]]:
    """Rows of whole scans and of one spectrum file, with the number of that file."""
    shuffle = Shuffle(folder, _PLACE, budget.part_bytes)
    for table in loaded.tables():
        shuffle.add(table.append_column(_PLACE, [files.keys(table)]))
    for table in (part.drop_columns(_PLACE) for part in shuffle.parts()):
        if len(files.given) == 1:
            yield 0, table
            continue
        numbers = files.numbers(table)
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, group_starts(numbers[order])[1:]):
            yield int(numbers[rows[0]]), table.take(rows)


class _Tally:
    """The counts and samples of one run's parts."""

    def __init__(self) -> None:
        self.totals = Counter[str]()
        self.parts = list[int]()
        self.sketches = list[Sketch]()
        self.accessions = list[AccessionSample]()
        self.scale_sample: ScaleSample | None = None

    def add(self, number: int, part: pa.Table, rows_before: int, features: Sequence[str]) -> None:
        self.totals.update(_count(part, to_numpy(part["is_decoy"])), repeats=rows_before - len(part))
        self.parts.append(number)
        self.sketches.append(Sketch.of(part, features))
        self.accessions.append(AccessionSample.of(part))
        sample = ScaleSample.of(part, features)
        self.scale_sample = self.scale_sample.joined(sample) if self.scale_sample else sample

    @cached_property
    def sketch(self) -> Sketch:
        return reduce(Sketch.joined, self.sketches)


def _contents(
    loaded: LoadedRun, files: SpectrumFiles, tally: _Tally, *, search: int, number: int, label_fault: str | None
) -> RunContents:
    reader = loaded.reader
    totals = tally.totals
    is_cut = len(files.given) > 1
    # A reader does not tell which spectrum file a row that it drops is of, so the first run's ledger has them all.
    dropped = {**(loaded.dropped if number == 0 else {}), REPEATED: totals["repeats"]}
    return {
        "number": number,
        "spectrum_file": files.given[number],
        "is_cut": is_cut,
        "search": search,
        "searches": reader.report.searches if len(reader.report.searches) > 1 else [],
        "parts": tally.parts,
        "text_bytes": totals["text_bytes"],
        "psms": totals["psms"],
        "decoys": totals["decoys"],
        "spectra": totals["spectra"],
        "spectra_with_several": totals["spectra_with_several"],
        "spectra_with_both": totals["spectra_with_both"],
        "spectra_in_step": totals["spectra_in_step"],
        "fingerprint": totals["fingerprint"] % 2**64,
        "is_pair": reader.is_pair,
        "has_windows": tally.sketch.has_windows,
        "has_ions": totals["with_ions"] > 0,
        "features": reader.features,
        "scales": tally.scale_sample.scales(reader.features) if tally.scale_sample else {},
        "direction": reader.direction,
        "decoy_mark": record_of(reader.marks),
        "label_fault": label_fault,
        "has_unlabelled_decoys": reader.has_unlabelled_decoys,
        "implicit_mods": loaded.implicit_fixed_mods,
        "search_settings": reader.report.settings_of(files.given[number]),
        "fragment_tolerance": reader.fragment_tolerance,
        "understanding": loaded.understanding(),
        "dropped": {reason: count for reason, count in dropped.items() if count},
        "findings": loaded.findings,
    }


def _without_listed_ions(contents: RunContents) -> RunContents:
    listed = listed_among(contents["features"])
    are_ions_from_spectra = contents["fragment_tolerance"] is not None
    return {
        **contents,
        "features": [name for name in contents["features"] if name not in listed],
        "has_ions": contents["has_ions"] and are_ions_from_spectra,
        "findings": [*contents["findings"], (0, INCOMPLETE_LISTS)],
    }


def _count(part: pa.Table, is_decoy: Flags) -> dict[str, int]:
    spectra = Groups(to_numpy(part["spectrum_key"]))
    decoys = np.add.reduceat(is_decoy[spectra.order], spectra.starts, dtype=np.int64)
    targets = spectra.sizes - decoys
    has_both = (targets > 0) & (decoys > 0)
    lacks_list = is_unlisted(part)
    return {
        "unlisted_targets": int((lacks_list & ~is_decoy).sum()),
        "unlisted_decoys": int((lacks_list & is_decoy).sum()),
        "text_bytes": part.select(_TEXTS).nbytes,
        "with_ions": len(part) - part[IONS_COLUMN].null_count if IONS_COLUMN in part.column_names else 0,
        "psms": len(part),
        "decoys": int(decoys.sum()),
        "spectra": len(spectra.starts),
        "spectra_with_several": int((spectra.sizes > 1).sum()),
        "spectra_with_both": int(has_both.sum()),
        "spectra_in_step": int((decoys[has_both] % targets[has_both] == 0).sum()),
        "fingerprint": int(to_numpy(part["match_key"]).sum()),
    }


def is_separate_search(runs: Sequence[ParsedRun]) -> bool:
    """Whether most spectra of an input have both a target and a decoy match, and not by chance.

    The top ranks of a concatenated search hold both too, but in any mix. Separate searches give as many of each,
    or a whole number of decoys for each target.
    """
    in_step = sum(run.contents["spectra_in_step"] for run in runs)
    several = sum(run.contents["spectra_with_several"] for run in runs)
    both = sum(run.contents["spectra_with_both"] for run in runs)
    spectra = sum(run.contents["spectra"] for run in runs)
    return (runs[0].contents["is_pair"] or in_step >= _MIN_IN_STEP * several) and 2 * both >= spectra


def _block(psms: pa.Table) -> PsmBlock:
    """Some stored rows as a reader gives them, but in ProForma, which spells the fixed modifications too."""
    return PsmBlock(side_by_side(pa.table({"peptide": psms["proforma"]}), psms), np.zeros((0, 0), np.float32))


def has_spectra(run: ParsedRun) -> bool:
    """Whether a run was read together with a spectrum file."""
    return run.contents["fragment_tolerance"] is not None


def holds_spectra(contents: RunContents) -> bool:
    """Whether a run's ions were matched in spectra, as those of a Mascot file are, and not taken from lists."""
    return contents["has_ions"] and not listed_among(contents["features"])


def with_spectra(run: ParsedRun, choices: Sequence[Path], settings: ReadSettings) -> ParsedRun:
    """The run with the features of its spectra, in a stage of its own, or as it is if none of `choices` is its file."""
    path = SpectrumFolder(choices).file_of(run.contents["spectrum_file"])
    if path is None:
        return run
    inputs = Inputs([path], run.stage.store)
    before = run.contents
    stage = run.stage.store.run_stage(run.key, inputs.hashes)

    def write(folder: Path) -> RunContents:
        with inputs.unchanged(), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            spectra = SpectrumFeatures(path, settings, Path(scratch))
            spectra.settle_tolerance(_block(read_part(part.path)) for part in run.parts)
            has_ions = holds_spectra(before)
            for part in run.parts:
                psms = read_part(part.path)
                if IONS_COLUMN in psms.column_names and not holds_spectra(before):
                    psms = psms.drop_columns(IONS_COLUMN)  # a spectrum shows more than a list of matched ions
                features, ions = spectra.of(_block(psms))
                added = {feature_column(name): values.astype(np.float32) for name, values in features.items()}
                extended = side_by_side(psms, pa.table({**added, IONS_COLUMN: ions}))
                write_part(extended, folder / part.path.name)
                has_ions |= ions.null_count < len(ions)
            findings = [(0, finding) for finding in spectra.check()]
            features_now = shared_features({"spectra": spectra.names, "search": before["features"]})
            tolerance = spectra.tolerance
            del spectra  # which maps files of the scratch folder
        for name in (sketch_name(before["number"]), accession_sample_name(before["number"])):
            link_or_copy(run.stage / name, folder / name)
        return {
            **before,
            "features": features_now,
            "has_ions": has_ions,
            "fragment_tolerance": tolerance,
            "findings": [*before["findings"], *findings],
        }

    return replace(run, stage=stage, contents=stage.build(write), inputs=run.inputs + inputs.described, in_memory=None)
