"""Markdown tables, and their places in the documentation."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_RESAMPLES = 2000


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table whose first column is text and whose others are figures."""
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, rule, *rows])


def interval(values: NDArray[np.float64], style: str) -> str:
    """The mean of keys (rows) by tasks (columns), and its 95% interval from resampling both."""
    rng = np.random.default_rng(0)
    keys, tasks = (rng.multinomial(n, [1 / n] * n, _RESAMPLES) / n for n in values.shape)
    low, high = np.percentile(((keys @ values) * tasks).sum(axis=1), [2.5, 97.5])
    return f"{values.mean():{style}} ({low:{style}} to {high:{style}})"


def by_key(values: NDArray[np.float64], style: str) -> str:
    """The lowest and the highest mean of a row."""
    means = values.mean(axis=1)
    return f"{means.min():{style}} to {means.max():{style}}"


def publish(page: Path, name: str, text: str) -> None:
    """Replace what `page` holds between `<!-- name -->` and `<!-- /name -->`."""
    before, start, rest = page.read_text().partition(f"<!-- {name} -->")
    _, end, after = rest.partition(f"<!-- /{name} -->")
    if not end:
        raise SystemExit(f"{page} has no place for this table. Add the markers for {name!r}.")
    page.write_text(f"{before}{start}\n{text}\n{end}{after}")
