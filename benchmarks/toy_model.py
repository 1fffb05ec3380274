"""The simulated server's model: a few whole turns, written token by token with vLLM's sampler."""

import math
import random
import re
from collections import Counter, defaultdict
from itertools import accumulate
from typing import Any, NamedTuple

Json = dict[str, Any]
START, END = "<|reply|>", "<|stop|>"

# Special tokens, then words, which take one punctuation mark before them as real tokenizers' do.
_PIECE = re.compile(
    r"<\|[\w\"]+\|?>|<\w+\|>|</?(?:think|tool_call|arg_key|arg_value)>|\[/?[A-Z_]+\]"
    r"|[ =(\[]?[^\W_]+| ?[^\w\s<\[]+\n?|\s|."
)
_SPARE = 1024
# Outside a reply the model babbles: a few likely tokens, and a long tail.
_BABBLE = {t: math.log(0.2 / (1 + t / 2) ** 1.4) if t < 30 else -12.0 for t in range(_SPARE)}
_SETTINGS = (
    *("temperature", "top_p", "top_k", "min_p", "repetition_penalty"),
    *("allowed_token_ids", "bad_words"),
)
_MASKED, _LOGIT_OFFSET = -9999.0, 20.0


class Turn(NamedTuple):
    """One thing that the model may write, its probability, and the call in it."""

    text: str
    chance: float
    name: str | None = None
    arguments: str = ""


class Step(NamedTuple):
    """A sampled token. Its own label and logprob are listed first, and then the top 20."""

    token: int
    listed: list[tuple[str, float]]


class Tokenizer:
    """Gives each new piece of text the next number."""

    def __init__(self) -> None:
        self._pieces = [f"<{index}>" for index in range(_SPARE)]
        self._ids: dict[str, int] = {}

    def encode(self, text: str) -> list[int]:
        for piece in (pieces := _PIECE.findall(text)):
            if self._ids.setdefault(piece, len(self._pieces)) == len(self._pieces):
                self._pieces.append(piece)
        return [self._ids[piece] for piece in pieces]

    def decode(self, tokens: list[int]) -> str:
        return "".join(self._pieces[token] for token in tokens)


class ToyModel:
    """Writes one of `turns`. If `masked`, other tokens show as a grammar's mask would show them."""

    def __init__(self, tokenizer: Tokenizer, turns: list[Turn], *, masked: bool) -> None:
        self.turns = {turn.text + END: turn for turn in turns}
        self._tokenizer = tokenizer
        self._start, self._end = tokenizer.encode(START + END)
        self._filler = {token: _MASKED if masked else -30.0 - token for token in range(20)}
        self._children: defaultdict[tuple[int, ...], Counter[int]] = defaultdict(Counter)
        self._known: dict[Any, Any] = {}
        for turn in turns:
            tokens = tuple(tokenizer.encode(turn.text + END))
            for depth, token in enumerate(tokens):
                self._children[tokens[:depth]][token] += turn.chance

    def write(
        self, prompt: list[int], settings: Json, limit: int, rng: random.Random, *, processed: bool
    ) -> list[Step]:
        """Go on from `prompt`, for up to `limit` tokens."""
        replying = self._start in prompt
        path = tuple(prompt[len(prompt) - prompt[::-1].index(self._start) :]) if replying else ()
        fixed = repr([settings.get(name) for name in _SETTINGS]), processed
        steps: list[Step] = []
        stops = settings.get("stop_token_ids") or ()
        while len(steps) < limit and path[-1:] != (self._end,):
            seen = frozenset((*prompt, *path) if settings.get("repetition_penalty", 1) != 1 else ())
            if (key := (path if replying else None, fixed, seen)) not in self._known:
                raw = self._logprobs(path) if replying else _BABBLE
                final = self._sampler(raw, settings, seen)
                shown = {t: math.log(p) for t, p in final.items() if p} if processed else raw
                top = sorted(shown, key=lambda each: -shown[each])[:20]
                self._known[key] = list(final), list(accumulate(final.values())), shown, top
            tokens, sums, shown, top = self._known[key]
            [token] = rng.choices(tokens, cum_weights=sums)
            listed = [(f"token_id:{t}", shown.get(t, -40.0)) for t in dict.fromkeys([token, *top])]
            steps.append(Step(token, listed))
            path = (*path, token)
            if token in stops:
                break
        return steps

    def _logprobs(self, path: tuple[int, ...]) -> dict[int, float]:
        masses = self._children.get(path) or Counter([self._end])
        total = masses.total()
        return self._filler | {token: math.log(mass / total) for token, mass in masses.items()}

    def _sampler(self, raw: dict[int, float], settings: Json, seen: frozenset[int]) -> Json:
        """The probabilities that tokens are sampled with, in the order of vLLM's steps."""
        banned = {self._tokenizer.encode(word)[-1] for word in settings.get("bad_words") or ()}
        allowed = [t for t in settings.get("allowed_token_ids") or raw if t not in banned]
        penalty = settings.get("repetition_penalty", 1)
        logits = {t: raw.get(t, -40.0) + _LOGIT_OFFSET for t in allowed}
        logits |= {t: logits[t] / penalty for t in seen if logits.get(t, 0) > 0}
        peak, temperature = max(logits.values()), settings["temperature"] or 1e-6
        ranked = sorted(logits, key=lambda each: -logits[each])
        ranked = ranked[: max(settings.get("top_k", 0), 0) or None]
        weights = {t: math.exp((logits[t] - peak) / temperature) for t in ranked}
        weights = {t: w for t, w in weights.items() if w >= settings.get("min_p", 0)}
        sums = list(accumulate(weights.values()))
        count = 1 + sum(total < settings["top_p"] * sums[-1] for total in sums)
        return {t: weights[t] / sums[count - 1] for t in list(weights)[:count]}
