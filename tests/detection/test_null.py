import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from seqwm_langchain.detection.scores import weights
from seqwm_langchain.detection.scores.null import SMALLEST_P, Null
from seqwm_langchain.detection.scores.weights import Table


def exact_ways(terms):
    """Convolve (units, whole weights, count) terms in whole numbers."""
    ways = Counter({0: 1})
    for units, shares, count in terms:
        for _ in range(count):
            before, ways = ways, Counter()
            for total, number in before.items():
                for unit, share in zip(units, shares, strict=True):
                    ways[total + unit] += number * share
    return ways


def exact_tail(ways, score):
    return Fraction(sum(number for total, number in ways.items() if total >= score), ways.total())


def null_of(terms):
    return Null((Table(np.array(u), np.array(s) / sum(s)), count) for u, s, count in terms)


@st.composite
def terms(draw):
    step = draw(st.sampled_from([1, 1, 16, 48]))
    unit = st.integers(-12, 12) | st.sampled_from([90, -200])
    units = draw(st.lists(unit, min_size=1, max_size=4))
    share = st.sampled_from([1, 2, 7, 100, 65_535])
    return [step * u for u in units], [draw(share) for _ in units], draw(st.integers(1, 14))


@settings(max_examples=150)
@given(st.lists(terms(), min_size=1, max_size=2), st.floats(0, 1), st.integers(-1, 1))
def test_tail_is_never_too_small_and_exact_where_it_says_so(terms, quantile, nudge):
    ways, null = exact_ways(terms), null_of(terms)
    score = min(sorted(ways)[round(quantile * (len(ways) - 1))] + nudge, max(ways))
    truth = exact_tail(ways, score)

    p_value, exact = null.tail(score)

    assert truth <= p_value <= 1
    assert truth <= null.bound(score)
    if exact:
        assert p_value == pytest.approx(float(truth), rel=1e-4, abs=0)


def test_tail_of_the_real_tables_matches_whole_number_convolution_below_1e_60():
    tables = [
        (weights.draw_table(-2), 2**16, 8),
        (weights.draw_table(weights.UNKNOWN), 2**16, 9),
        (weights.tilt_table(0, 8, 2.0), 2**8, 6),
    ]
    ways = exact_ways(
        (table.units.tolist(), [int(c * whole) for c in table.chances], count)
        for table, whole, count in tables
    )
    assert ways.total() == 2 ** (16 * 17 + 8 * 6)
    null = Null((table, count) for table, _, count in tables)

    for score in [*range(-200, max(ways), 61), max(ways)]:
        truth = exact_tail(ways, score)
        assert truth <= null.tail(score).p_value <= truth * (1 + 1e-6)
    assert truth < 1e-60


@pytest.mark.parametrize("hits", [900, 1000, 1100, 1400, 1800, 2200])
def test_tail_of_a_long_sum_matches_the_binomial_far_out(hits):
    count = 5000
    ways, truth = math.comb(count, hits) * 4 ** (count - hits), 0
    for k in range(hits, count + 1):
        truth, ways = truth + ways, ways * (count - k) // (4 * (k + 1))
    truth = Fraction(truth, 5**count)

    p_value, exact = null_of([([0, 16], [4, 1], count)]).tail(16 * hits)

    assert truth <= p_value
    if truth < SMALLEST_P:
        assert (p_value, exact) == (SMALLEST_P, False)
    else:
        assert exact
        assert p_value <= truth * (1 + 1e-6)


@pytest.mark.parametrize("z", [0, 3, 12, 30])
def test_rounding_does_not_build_up_over_ten_million_terms(z):
    count = 10**7
    hits = round(count / 4 + z * math.sqrt(count * 3 / 16))
    truth = stats.binom.sf(hits - 1, count, 0.25)

    assert truth <= null_of([([0, 1], [3, 1], count)]).tail(hits).p_value <= truth * 1.001


def test_a_sum_too_wide_for_the_grid_gets_a_bound_and_says_so():
    terms = [([0, 10**7], [3, 1], 30), ([0, 1], [1, 1], 3)]
    score = 20 * 10**7

    p_value, exact = null_of(terms).tail(score)

    assert not exact
    assert exact_tail(exact_ways(terms), score) <= p_value < 1e-4


@settings(max_examples=40)
@given(st.lists(terms(), min_size=1, max_size=2))
def test_binned_chances_are_never_too_small_and_all_but_exact(terms):
    ways, edges = exact_ways(terms), np.array([-300, -0.5, 0, 16, 700])
    total = ways.total()
    truth = np.bincount(edges.searchsorted(list(ways)), [n / total for n in ways.values()], 6)

    excess = null_of(terms).binned(edges) - truth

    assert 0 <= excess.min() <= excess.max() < 1e-9


def test_an_empty_sum_has_a_p_value_of_one():
    assert Null([]).tail(0) == (1.0, True)


@pytest.mark.parametrize("count", [3, 200])
def test_simulated_keys_follow_the_exact_tail(count):
    null = Null([(weights.draw_table(0), count), (weights.tilt_table(0, 8, 2.0), count)])
    scores = null.sample(20_000, np.random.default_rng(0))

    for z in (-1, 0, 1, 2):
        score = round(null.mean + z * null.deviation)
        reached = int((scores >= score).sum())
        assert stats.binomtest(reached, len(scores), null.tail(score).p_value).pvalue > 1e-3
