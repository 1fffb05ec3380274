"""Made-up drafts for the tests of matching."""

import random

from benchmarks.matching.agents import Task, marked

_COLUMNS = "id name price total city owner created status rating weight".split()  # noqa: SIM905


def query(rng, table):
    columns = ", ".join(rng.sample(_COLUMNS, 3))
    condition = f"{rng.choice(_COLUMNS)} > {rng.randrange(999)}"
    return f"SELECT {columns}\nFROM {table}\nWHERE {condition}\nORDER BY {rng.choice(_COLUMNS)}"


def tasks(rng, count=40, turns=1):
    """Requests whose turns each have four queries on a table of their own."""

    def turn():
        table = f"table_{rng.randrange(10**6)}"
        return [("sql", {"query": query(rng, table), "limit": 5, "db": None}) for _ in range(4)]

    return [Task(f"Request {n}", [turn() for _ in range(turns)]) for n in range(count)]


def repeating(asked):
    """One request again and again, with one draft that every turn has, so that draws are fresh."""
    stock = ("sql", {"query": "SELECT 1"})
    return [Task("Same", [[stock, *turn[1:]] for turn in task.turns]) for task in asked]


def served(key, trace, count=40, turns=1, seed=0, **settings):
    """The calls of a marked agent, in a new order."""
    rng = random.Random(seed)
    runs = marked(tasks(rng, count, turns), key, trace, rng, **settings)
    return rng.sample([call for run in runs for call in run], count * turns)
