"""Fresh keys, and Markdown tables."""

import random

from seqwm_langchain import Key


def fresh_key(rng: random.Random) -> Key:
    return Key(rng.randbytes(32))


def header(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
