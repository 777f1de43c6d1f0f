"""A first pass over a sample of a run finds the matches that its models learn from, and are checked on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, contiguous, distinct, group_starts, ranges, to_numpy
from percogrid.engine.features.composition import composition_keys
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.naming.spectra import spectrum_file_names
from percogrid.engine.rescoring.folds import first_pass
from percogrid.engine.rescoring.sample import Sample
from percogrid.engine.rescoring.threshold import accept
from percogrid.engine.settings import Settings

_ENOUGH_PEPTIDES = 100
_MOST_OF_A_FILE, _MOST_OF_A_RUN = 6000, 24_000
_ROWS_CHECKED = 4000
_MIN_WITH_TIME = 0.9  # of the rows
_MAX_TIME_GAP = 0.15  # between the distributions of poor targets and decoys, beyond chance
_MAX_SCORE_CORRELATION = 0.7


def file_keys(psms: pa.Table) -> Hashes:
    """One key for each spectrum file."""
    files = contiguous(psms["spectrum_file"]).dictionary_encode()
    return hash_text(spectrum_file_names(files.dictionary)).take(to_numpy(files.indices))


@dataclass(frozen=True)
class Examples:
    """Some matches of a run, and which rows of them serve what."""

    psms: pa.Table
    known: Ints  # one match for each confident peptide, in the order of their keys
    known_by_file: Ints  # the same for one spectrum file after the other; empty if there is only one
    poor_targets: Ints
    poor_decoys: Ints
    time: str | None  # the column that stands for it
    has_peptides: bool

    @classmethod
    def find(cls, sample: Sample, psms: pa.Table, settings: Settings) -> Examples:
        """`psms` are the rows of `sample`."""
        scores, keys = first_pass(sample, settings), composition_keys(psms)
        time = next(
            (name for name in ("retention_time", "scan") if _is_time(to_numpy(psms[name]), sample, scores)), None
        )
        good, files = _confident(sample, scores, keys, settings), file_keys(psms)

        def best_of_each(rows: Ints) -> Ints:
            return rows[Groups(keys[rows]).best(scores[rows], sample.matches[rows])]

        def timed(rows: Ints) -> Ints:
            return rows[np.isfinite(to_numpy(psms[time])[rows])] if time else rows

        by_file = good[:0]
        if (count := len(distinct(files))) > 1:
            by_file = good[Groups(combine(keys[good], files[good])).best(scores[good], sample.matches[good])]
            by_file = timed(by_file[np.lexsort((keys[by_file], files[by_file]))])
            starts = group_starts(files[by_file])
            most = min(_MOST_OF_A_FILE, max(_MOST_OF_A_RUN // count, _ENOUGH_PEPTIDES))
            by_file = by_file[ranges(starts, np.diff(starts, append=len(by_file)).clip(max=most))]
        is_poor = scores <= np.median(scores[sample.is_decoy])
        poor = (np.flatnonzero(is_poor & (sample.is_decoy == label))[:_ROWS_CHECKED] for label in (False, True))
        groups = [timed(best_of_each(good)[:_MOST_OF_A_FILE]), by_file, *poor]
        kept = distinct(np.concatenate(groups))
        # Some pipelines give every row one dummy peptide. Folds by peptide would then be one fold.
        has_peptides = len(distinct(keys[:_ROWS_CHECKED])) >= min(20, len(keys) // 4)
        known, by_file, targets, decoys = (np.searchsorted(kept, rows) for rows in groups)
        return cls(psms.take(kept), known, by_file, targets, decoys, time, has_peptides)


def _confident(sample: Sample, scores: Floats, keys: Hashes, settings: Settings) -> Ints:
    """The targets that win their spectrum, with a score at which peptides are confident."""
    winners = Groups(sample.spectra).best(scores, sample.matches)
    labels = sample.is_decoy[winners]
    best = winners[Groups(keys[winners] + labels).best(scores[winners], sample.matches[winners])]
    targets, decoys = best[~sample.is_decoy[best]], best[sample.is_decoy[best]]
    for fdr in (0.01, 0.05):
        count, threshold = accept(scores[targets], scores[decoys], fdr * settings.decoy_ratio, extra=1)
        if count >= _ENOUGH_PEPTIDES:
            break
    return winners[~labels & (scores[winners] > threshold) & (count > 0)]


def _is_time(values: Floats, sample: Sample, scores: Floats) -> bool:
    """Whether a column can stand for time. A row number cannot, if the rows were sorted by label or by score."""
    is_known = np.isfinite(values)
    if is_known.mean() < _MIN_WITH_TIME or np.nanmin(values) == np.nanmax(values):
        return False
    is_poor = is_known & (scores <= np.median(scores[sample.is_decoy]))
    targets, decoys = (np.sort(values[is_poor & (sample.is_decoy == label)]) for label in (False, True))
    if min(len(targets), len(decoys)) >= 20:
        edges = np.quantile(decoys, np.linspace(0, 1, 21))
        shares = [own.searchsorted(edges, "right") / len(own) for own in (targets, decoys)]
        if np.abs(shares[0] - shares[1]).max() > _MAX_TIME_GAP + 2.5 * np.sqrt(1 / len(targets) + 1 / len(decoys)):
            return False
    rows = np.flatnonzero(is_known & ~sample.is_decoy)[:_ROWS_CHECKED]
    ranks = [np.argsort(np.argsort(column[rows])) for column in (values, scores)]
    return len(rows) < 20 or bool(abs(np.asarray(np.corrcoef(ranks))[0, 1]) < _MAX_SCORE_CORRELATION)
