"""Nearness by sentence embeddings, for calls that were paraphrased. It needs an extra."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqwm_langchain.core.actions import canonical_json
from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.matching.arrays import runs
from seqwm_langchain.matching.bets import Rule
from seqwm_langchain.matching.draws import Draw
from seqwm_langchain.matching.material import Material
from seqwm_langchain.matching.pairs import ANYWHERE, Drafts, Pairs

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_SCALE = 30  # From a cosine to a score like those of the other rules.
RULES = tuple(
    Rule("paraphrased", share, bar=_SCALE * cosine, missing=0, extra=1, most=0.97)
    for cosine, share in ((0.5, 6), (0.65, 6), (0.8, 3))
)
_BATCH, _LONGEST = 64, 256  # Texts, and the tokens of one.
_PIECES_A_TURN, _COSINES_A_BLOCK = 4, 1 << 24
Encode = Callable[[Sequence[str]], NDArray[np.float32]]


@lru_cache(1)
def encoder(name: str) -> Encode:
    """From texts to unit vectors: the mean over their tokens, as such models are trained."""
    try:
        import torch
        import transformers
    except ImportError:
        raise missing_extra("Matching with embeddings", "embeddings") from None
    library: Any = transformers
    try:
        tokenizer = library.AutoTokenizer.from_pretrained(name)
        model = library.AutoModel.from_pretrained(name).eval()
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot load the embedding model {name!r}: {str(error).splitlines()[0]}\n"
            "Give a name on the Hugging Face hub, or a folder."
        ) from error

    def encode(texts: Sequence[str]) -> NDArray[np.float32]:
        plain = [text.encode(errors="replace").decode() for text in texts]
        inputs = tokenizer(
            plain, padding=True, truncation=True, max_length=_LONGEST, return_tensors="pt"
        )
        with torch.inference_mode():
            sums = (model(**inputs)[0] * inputs["attention_mask"][..., None]).sum(1)
        return np.asarray(torch.nn.functional.normalize(sums.float()))

    return encode


def pairs_by_meaning(
    draws: Sequence[Draw],
    drafts: Drafts,
    material: Material,
    encode: Encode,
    on_texts: Callable[[int, int], object],
) -> Pairs:
    """Every draft of each turn beside the few pieces that are nearest to any of them."""
    [turns] = np.nonzero([draw.kept for draw in draws])
    ours = [_text(each.arguments) for at in turns.tolist() for each in draws[at].candidates]
    theirs = [material.shown[piece] for piece in material.worded.tolist()]
    vectors = _embedded([*ours, *theirs], encode, on_texts)
    own, other = vectors[: len(ours)], vectors[len(ours) :]
    sizes = drafts.sizes[turns]
    starts, most = np.cumsum(sizes) - sizes, min(_PIECES_A_TURN, len(theirs))
    nearest = np.zeros((len(turns), most), np.int64)
    step = _COSINES_A_BLOCK // (int(sizes.max()) * len(theirs) + 1) + 1
    for at in range(0, len(turns), step):
        block = starts[at : at + step]
        cosines = own[block[0] : block[-1] + sizes[at + len(block) - 1]] @ other.T
        by_turn = np.maximum.reduceat(cosines, block - block[0])
        nearest[at : at + step] = np.argpartition(-by_turn, most - 1)[:, :most]
    which, draft = runs(drafts.starts[turns], sizes)
    pieces = nearest[which]
    scores = _SCALE * np.einsum("dv,dpv->dp", own, other[pieces]).ravel().astype(float)
    none = np.zeros(len(scores), np.int64)
    return Pairs(
        np.repeat(draft, most), material.worded[pieces.ravel()], np.full(len(scores), ANYWHERE),
        none, none, none + 1, np.maximum(scores, 0), *np.zeros((4, len(scores))),
    )  # fmt: skip


def _text(arguments: Any) -> str:
    """A draft as a suspect would show it: its one value, or else its JSON."""
    values = list(arguments.values()) if isinstance(arguments, dict) else [arguments]
    texts = [value for value in values if value is not None]
    return texts[0] if len(texts) == 1 and isinstance(texts[0], str) else canonical_json(arguments)


def _embedded(
    texts: list[str], encode: Encode, on_texts: Callable[[int, int], object]
) -> NDArray[np.float32]:
    distinct = sorted(set(texts), key=lambda text: (len(text), text))
    vectors = []
    for at in range(0, len(distinct), _BATCH):
        vectors.append(encode(distinct[at : at + _BATCH]))
        on_texts(at + len(vectors[-1]), len(distinct))
    places = {text: at for at, text in enumerate(distinct)}
    return np.concatenate(vectors)[[places[text] for text in texts]]
