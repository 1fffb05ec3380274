"""Weighing the draws of a log that has names alone, where contexts come up again and again.

In one context a key always favours the same tools. So a tool that follows a context more often
than it follows that context's last tool elsewhere probably has a high u, and one that follows it
less often a low u. The log alone fixes these leanings, so they cost no validity.
"""

import math
from collections import Counter, defaultdict

from seqwm_langchain.core import keyed
from seqwm_langchain.detection.scores.weights import leaning

Followers = Counter[tuple[bytes, str, str]]
"""How often each tool was called, by (context, that context's last tool, tool)."""

_USUAL = 4  # How many of a tool's usual followers are missed where they do not come.


def levels(followers: Followers) -> dict[bytes, int]:
    """The level of each draw input that leans either way."""
    seen: defaultdict[tuple[bytes, str], dict[str, int]] = defaultdict(dict)
    usual: defaultdict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for (context, last, tool), times in sorted(followers.items()):
        seen[context, last][tool] = times
        usual[last][tool] += math.sqrt(times)  # So that one busy context does not set the norm.
    totals = {last: sum(tools.values()) for last, tools in usual.items()}
    top = {last: sorted(t, key=t.__getitem__)[-_USUAL:] for last, t in usual.items()}

    found = {}
    for (context, last), tools in seen.items():
        turns, elsewhere = sum(tools.values()), totals[last] - sum(map(math.sqrt, tools.values()))
        for tool in dict.fromkeys([*tools, *top[last]]):
            times = tools.get(tool, 0)
            expected = turns * (usual[last][tool] - math.sqrt(times)) / (elsewhere + 1)
            # The constants were fitted to the mean u of such inputs on the `support` workload.
            if level := leaning((times - 0.7 * expected) / (times + 1.5 * expected + 0.6)):
                found[keyed.keyed_input(context, tool)] = level
    return found
