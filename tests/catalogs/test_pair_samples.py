"""The one search and the one sampler of pairs, against every pair taken in turn."""

from typing import NamedTuple

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from surveys import WORLD, cone

from beyondyamamoto.pairs.samples import PairForecast, PairSample
from beyondyamamoto.pairs.search import PairSearch, distributed_search


class Labelled(NamedTuple):
    position: np.ndarray
    weight: np.ndarray
    label: np.ndarray


def objects(seed, count):
    return Labelled(*cone(seed, count, 100, 300, 90), np.arange(count))


def labels_found(search):
    return [
        pair
        for pairs in search.batches(search.parts)
        for pair in zip(search.first.label[pairs.row1], search.second.label[pairs.row2])
    ]


@given(st.integers(0, 99), st.floats(0, 100), st.floats(1, 300), st.integers(1, 5), st.booleans())
def test_the_search_finds_each_pair_of_a_group_once(seed, low, width, groups, auto):
    first = objects(seed, 120)
    second = first if auto else objects(seed + 1, 60)
    separation = cdist(first.position, second.position)
    one, two = (end.label * groups // len(end.label) for end in (first, second))
    wanted = (separation > low) & (separation < low + width) & (one[:, None] == two)
    found = labels_found(PairSearch(first, second, low, low + width, groups))
    if auto:
        found += [(b, a) for a, b in found]
    assert sorted(found) == sorted(zip(*np.nonzero(wanted)))


def test_labels_travel_between_ranks():
    whole = [objects(0, 300), objects(1, 200)]
    mine = [Labelled(*(column[WORLD.rank :: WORLD.size] for column in end)) for end in whole]
    found = WORLD.allreduce(labels_found(distributed_search(WORLD, *mine, 40)))
    wanted = cdist(whole[0].position, whole[1].position) < 40
    assert sorted(found) == sorted(zip(*np.nonzero(wanted)))


def test_a_sample_is_fair_to_labels_and_positions():
    points = objects(0, 3000)
    sample = PairSample(PairForecast(points, points), 50, 150, wanted=2e5)

    def terms(pairs):
        region1, region2 = sample.first.label[pairs.row1] % 2, sample.second.label[pairs.row2] % 2
        r1, r2, *_ = sample.ends(pairs)
        return region1 + region2, np.array([np.ones(len(r1)), abs(r1 - r2)[:, 2]])

    separation = cdist(points.position, points.position)
    weight = np.outer(points.weight, points.weight) * (separation > 0)
    weight = weight / weight.sum() * (separation > 50) * (separation < 150)
    regions = np.add.outer(points.label % 2, points.label % 2).ravel()
    height = abs(np.subtract.outer(points.position[:, 2], points.position[:, 2]))
    expected = [np.bincount(regions, (weight * value).ravel()) for value in (1, height)]
    assert sample.count < 0.3 * np.count_nonzero(weight) / 2
    np.testing.assert_allclose(sample.sums(WORLD, (3, 2), terms).T, expected, rtol=0.02)
