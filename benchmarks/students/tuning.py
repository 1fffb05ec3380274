"""Fine-tuning all of a model's weights on transcripts, for one epoch."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
import transformers

from benchmarks.students.transcripts import Messages

BASE = "HuggingFaceTB/SmolLM2-135M-Instruct"
TEACHER = "HuggingFaceTB/SmolLM2-360M-Instruct"
# The base's own template leaves tool calls out. This one writes them in few tokens.
TEMPLATE = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}"
    "{% for call in message.tool_calls or [] %}"
    "{{ call.function.name }} {{ call.function.arguments | tojson }}{% endfor %}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
_BATCH = 8
_SORTED_TOGETHER = 64  # Batches of similar lengths need little padding.

_Example = tuple[list[int], int]
"""A transcript's tokens, and how many of them are the prompt."""


def tune(
    start: str | Path, transcripts: Sequence[Messages], target: Path, rate: float = 2e-4
) -> dict[str, int]:
    """Train on the calls with AdamW and a rate that falls to 0. Returns what was trained on."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(start)
    tokenizer.chat_template = TEMPLATE
    model = transformers.AutoModelForCausalLM.from_pretrained(
        start, dtype=fastest_type(), attn_implementation="eager"
    ).train()
    examples = [_example(tokenizer, messages) for messages in transcripts]
    batches = list(_batches(examples, random.Random(target.name)))
    # A step is too small for bfloat16 to hold, so the optimizer has float32 copies.
    pairs = [(weight, weight.detach().float()) for weight in model.parameters()]
    for _, exact in pairs:
        exact.grad = torch.zeros_like(exact)
    optimizer = torch.optim.AdamW([exact for _, exact in pairs], rate, fused=True)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, 0, len(batches))
    for batch in batches:
        _loss(model, batch).backward()
        for weight, exact in pairs:
            exact.grad.copy_(weight.grad)
        model.zero_grad()
        torch.nn.utils.clip_grad_norm_([exact for _, exact in pairs], 1.0)
        optimizer.step()
        schedule.step()
        for weight, exact in pairs:
            weight.data.copy_(exact)
    model.save_pretrained(target)
    tokenizer.save_pretrained(target)
    return {"examples": len(examples), "tokens": sum(len(t) - p for t, p in examples)}


def fastest_type() -> torch.dtype:
    """bfloat16 on a CPU that has instructions for it, and else float32."""
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def _loss(model, batch: Sequence[_Example]) -> torch.Tensor:
    width = max(len(tokens) for tokens, _ in batch)
    ids = torch.tensor([tokens + [0] * (width - len(tokens)) for tokens, _ in batch])
    learnt = torch.tensor([[p <= i < len(t) for i in range(1, width)] for t, p in batch])
    states = model.model(ids[:, :-1], use_cache=False).last_hidden_state[learnt]
    # Each new shape of a matrix product is compiled, so the rows are rounded up.
    padded = torch.nn.functional.pad(states, (0, 0, 0, -len(states) % 16))
    logits = model.lm_head(padded)[: len(states)]
    return torch.nn.functional.cross_entropy(logits.float(), ids[:, 1:][learnt])


def _example(tokenizer, messages: Messages) -> _Example:
    prompt = tokenizer.apply_chat_template(messages[:-1], add_generation_prompt=True)["input_ids"]
    return tokenizer.apply_chat_template(messages)["input_ids"][:-1], len(prompt)


def _batches(examples: Sequence[_Example], rng: random.Random) -> Iterator[list[_Example]]:
    shuffled = rng.sample(examples, len(examples))
    for start in range(0, len(shuffled), _SORTED_TOGETHER):
        part = sorted(shuffled[start : start + _SORTED_TOGETHER], key=lambda each: len(each[0]))
        batches = [part[index : index + _BATCH] for index in range(0, len(part), _BATCH)]
        yield from rng.sample(batches, len(batches))
