"""Whether sentence embeddings find paraphrased calls sooner than words do.

A real model paraphrases one draft of each task, once. Each trial makes that draft the winner
among three others of its task, which is how a fair draw looks from the winner's side.
"""

import json
import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.evaluation.search import task as search
from benchmarks.matching.agents import DRAFTS, recorded
from seqwm_langchain import Key
from seqwm_langchain.core.actions import digest
from seqwm_langchain.logs.workers import Workers
from seqwm_langchain.matching import meaning
from seqwm_langchain.matching.compare import compare
from seqwm_langchain.matching.draws import Candidate, Draw, Trace
from seqwm_langchain.matching.lines import Line
from seqwm_langchain.matching.material import read_material
from seqwm_langchain.matching.pairs import Drafts
from seqwm_langchain.matching.sources import Source

WRITER = "HuggingFaceTB/SmolLM2-1.7B-Instruct"
LENGTHS = (6, 8, 10, 13, 16, 20, 25, 32, 40, 48)
_TASKS, _BATCH, _ALPHA = 48, 24, 0.01
_ASKS = {
    "Search queries": ("Reword this search query in other words:", 'Reworded: "', '"', 24),
    "SQL": ("Rewrite this SQL with other names and aliases:", "```sql\n", "```", 48),
}
_Turn = tuple[list[str], str]
"""A turn's drafts with the winner first, and the winner's paraphrase."""


def drafts_of(data: Path) -> dict[str, list[list[str]]]:
    """The text of each task's drafts. The first is the one to paraphrase."""
    queries = [
        [query for call in calls if call and isinstance(query := call[1].get("query"), str)]
        for calls in search.recorded().values()
    ]
    sql = [[a["query"] for _, a in t.turns[0]] for t in recorded(data, "sql-smollm2")[:_TASKS]]
    return dict(zip(_ASKS, (queries, sql), strict=True))


def paraphrased(kind: str, texts: list[str], cache: Path) -> list[str]:
    """What the model makes of each text."""
    path = cache / f"paraphrases-{digest([WRITER, _ASKS[kind], texts])}.json"
    if not path.exists():
        import torch
        from transformers import AutoModelForCausalLM, AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(WRITER, padding_side="left")
        model = AutoModelForCausalLM.from_pretrained(WRITER, dtype="bfloat16")
        ask, lead, end, tokens = _ASKS[kind]
        torch.manual_seed(0)
        written = []
        for at in range(0, len(texts), _BATCH):
            prompts = [
                f"<|im_start|>user\n{ask}\n{text}<|im_end|>\n<|im_start|>assistant\n{lead}"
                for text in texts[at : at + _BATCH]
            ]
            inputs = tokenizer(prompts, return_tensors="pt", padding=True)
            ids = model.generate(**inputs, max_new_tokens=tokens, do_sample=True, temperature=0.7)
            written += tokenizer.batch_decode(ids[:, inputs.input_ids.shape[1] :], True)
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([text.partition(end)[0].strip() for text in written]))
    return json.loads(path.read_text())


def p_value(encode: meaning.Encode | None, turns: list[_Turn], shown: list[str]) -> float:
    """That of `verify`, with embeddings or without."""
    draws = []
    for drafts, _ in turns:
        counts = sorted(Counter(drafts).items())
        candidates = tuple(Candidate("t", digest(t), n / DRAFTS, t) for t, n in counts)
        winner = [text for text, _ in counts].index(drafts[0])
        draws += [Draw(Line("", "", 0, None, []), candidates, winner, True)] * (len(counts) > 1)
    ours, source = Drafts(draws, Workers()), Source.of([[text] for text in shown])
    material = read_material(source, ours.features, Workers(), True, lambda _: None)
    return compare(
        Trace(draws), ours, material, {"": Key.generate()}, alpha=_ALPHA, calls=1, encode=encode
    ).p_value


def calls_needed(test: Callable[..., float], tasks: list[_Turn], trials: int) -> float:
    """The first length at which 90% of trials reach α."""
    for length in LENGTHS:
        misses, rng = 0, random.Random(length)
        for _ in range(trials):
            order = rng.sample(tasks, len(tasks))
            turns = [([d[0], *rng.sample(d[1:], DRAFTS - 1)], text) for d, text in order]
            misses += test(turns, [text for _, text in rng.sample(turns, length)]) > _ALPHA
            if misses > trials / 10:
                break
        else:
            return length
    return math.inf


def _looked_up(vectors: dict[str, np.ndarray], encode: meaning.Encode, texts: Sequence[str]):
    vectors |= {text: encode([text])[0] for text in texts if text not in vectors}
    return np.array([vectors[text] for text in texts])


def table(data: Path, cache: Path, trials: int) -> str:
    """The calls that each kind of nearness needs."""
    rows = ["| Paraphrased calls | Shared words | With `--embeddings` |", "|---|--:|--:|"]
    for kind, drafts in drafts_of(data).items():
        texts = paraphrased(kind, [each[0] for each in drafts], cache)
        tasks = list(zip(drafts, texts, strict=True))
        encoders = None, partial(_looked_up, {}, meaning.encoder(meaning.MODEL))
        needed = [calls_needed(partial(p_value, encode), tasks, trials) for encode in encoders]
        cells = [f"over {LENGTHS[-1]}" if n == math.inf else str(n) for n in needed]
        rows.append(f"| {kind} | {' | '.join(cells)} |")
    return "\n".join(rows)
