"""Bets on the winners of fair draws, and the p-value that they give. See docs/matching.md."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_LARGEST_LOG = 690.0  # No p-value is reported under 1e-300.


def log_factors(stake: Floats, on_winner: Floats, expected: Floats) -> Floats:
    """What bets multiply the wealth by. Over a fair draw, each has a mean of 1.

    Args:
        stake: The share of the wealth that is bet, from 0 to under 1.
        on_winner: How far the bet favoured the draft that won, such as 1 or 0.
        expected: The mean of that over the drafts, weighted by their chances.
    """
    return np.log1p(stake * (on_winner / expected - 1))


def log_wealth(factors: Floats, shares: Floats) -> Floats:
    """The wealth after each turn, of a stake of 1 that is shared out among ways to bet.

    Args:
        factors: From `log_factors`, with a row for each way to bet and a column for each turn.
        shares: Each way's share, up to a common factor.
    """
    by_way = np.cumsum(factors, axis=1) + np.log(shares / shares.sum())[:, None]
    wealth: Floats = np.logaddexp.reduce(by_way, axis=0)
    return wealth


def p_value(wealth: Floats) -> float:
    """1 over the highest wealth, which is valid wherever the turns stop (Ville's inequality).

    Example:
        >>> round(p_value(np.log([2, 50, 10])), 6)
        0.02
    """
    return math.exp(-min(float(wealth.max(initial=0.0)), _LARGEST_LOG))
