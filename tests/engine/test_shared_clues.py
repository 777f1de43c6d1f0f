from itertools import combinations
from unittest.mock import Mock

import numpy as np
import pytest

import amounts
from percogrid.engine.loading import same_spectra
from percogrid.engine.loading.sources import open_run
from percogrid.engine.settings import Settings
from support import read_rows, write_rows


def sketch_of(path):
    (block,) = open_run(path, Settings().reading).blocks(2**24)
    return same_spectra.Sketch.of(
        block.psms, [name for name in block.psms.column_names if name.casefold() in ("score", "other")]
    )


@pytest.mark.parametrize("few_meetings", [0, 10**6])
@pytest.mark.parametrize("fewest", [1, 8])
def test_shared_hashes_are_counted_as_by_comparing_each_pair(monkeypatch, few_meetings, fewest):
    monkeypatch.setattr(same_spectra, "_FEW_MEETINGS", few_meetings)
    monkeypatch.setattr(same_spectra, "_RUNS_AT_ONCE", 7)
    rng = np.random.default_rng(0)
    sets = [np.unique(rng.integers(200, size=size).astype(np.uint64)) for size in range(0, 90, 3)]
    counts = [(left, right, len(set(sets[left]) & set(sets[right]))) for left, right in combinations(range(30), 2)]
    found = same_spectra._by_pair(same_spectra._sharing(sets, fewest))
    assert found == {(left, right): count for left, right, count in counts if count >= fewest}
    assert list(same_spectra._sharing(sets[:1], fewest)) == []


def test_injections_with_a_few_matches_in_common_are_not_compared_pair_by_pair(monkeypatch, tmp_path):
    runs = sorted(amounts.label_free(tmp_path, samples=40, proteins=500).searches.iterdir())
    runs.append(write_rows(tmp_path / "half.pin", read_rows(runs[0])[::2]))
    sketches = [sketch_of(run) for run in runs]
    looks = Mock(wraps=same_spectra.share_scans)
    monkeypatch.setattr(same_spectra, "share_scans", looks)
    assert same_spectra.same_spectra(sketches, [["score"]] * len(runs)) == [(0, 40)]
    assert 1 <= looks.call_count < 2 * len(runs)
