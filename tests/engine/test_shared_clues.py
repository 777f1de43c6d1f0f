from itertools import combinations

import numpy as np
import pytest

from percogrid.engine.loading import same_spectra


@pytest.mark.parametrize("few_meetings", [0, 10**6])
@pytest.mark.parametrize("fewest", [1, 8])
def test_shared_hashes_are_counted_as_by_comparing_each_pair(monkeypatch, few_meetings, fewest):
    monkeypatch.setattr(same_spectra, "_FEW_MEETINGS", few_meetings)
    rng = np.random.default_rng(0)
    sets = [np.unique(rng.integers(200, size=size).astype(np.uint64)) for size in range(0, 90, 3)]
    counts = [(left, right, len(set(sets[left]) & set(sets[right]))) for left, right in combinations(range(30), 2)]
    assert sorted(same_spectra._sharing(sets, fewest)) == [found for found in counts if found[2] >= fewest]
    assert same_spectra._sharing(sets[:1], fewest) == []
