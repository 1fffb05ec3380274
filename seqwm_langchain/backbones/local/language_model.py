"""The two things asked of a transformers model: pick among options, and complete a prompt."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.core.locks import Lock

_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVW"  # T5 has no single token for X or Y.
_MIN_P = 0.1  # A small model's unlikely tokens are nonsense.
_CACHED = 1024


class LanguageModel:
    """An encoder-decoder or a causal model. Answers that cannot vary are cached."""

    def __init__(self, name: str) -> None:
        try:
            import torch
            import transformers
        except ImportError as error:
            raise missing_extra("The embedded model", "local") from error
        library: Any = transformers
        verbosity = library.logging.get_verbosity()
        library.logging.set_verbosity_error()
        hook = library.logging.set_tqdm_hook(_hidden)
        try:
            self._encodes = library.AutoConfig.from_pretrained(name).is_encoder_decoder
            kind = library.AutoModelForSeq2SeqLM if self._encodes else library.AutoModelForCausalLM
            self._tokenizer = library.AutoTokenizer.from_pretrained(name)
            # A causal model's logits can be so large that bfloat16 cannot tell them apart.
            dtype = "bfloat16" if self._encodes and has_bfloat16(torch) else "float32"
            self._model = kind.from_pretrained(name, dtype=dtype).eval()
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot load the model {name!r}: {str(error).splitlines()[0]}\n"
                "Give a name on the Hugging Face hub or a folder, or a vLLM server's base URL."
            ) from error
        finally:
            library.logging.set_verbosity(verbosity)
            library.logging.set_tqdm_hook(hook)
        self._torch: Any = torch
        self._lock = Lock()
        self._certain: dict[tuple[str, int, float], str] = {}
        self._letter_masses = lru_cache(maxsize=_CACHED)(self._ask)

    def choose(self, question: str, options: Sequence[str]) -> list[float]:
        """The probability of each option. A long menu is split, and the parts' winners meet."""
        if len(options) <= len(_LETTERS):
            return list(self._letter_masses(question, tuple(options)))
        size = -(-len(options) // -(-len(options) // len(_LETTERS)))
        parts = [options[start : start + size] for start in range(0, len(options), size)]
        within = [self.choose(question, part) for part in parts]
        winners = [part[p.index(max(p))] for part, p in zip(parts, within, strict=True)]
        between = self.choose(question, winners)
        return [share * p for share, part in zip(between, within, strict=True) for p in part]

    def _ask(self, question: str, options: tuple[str, ...]) -> tuple[float, ...]:
        letters = _LETTERS[: len(options)]
        menu = "\n".join(f"({a}) {option}" for a, option in zip(letters, options, strict=True))
        with self._lock, self._torch.inference_mode():
            ids = self._encode(f"{question}\nOPTIONS:\n{menu}\nAnswer with the letter.")
            answers = [self._tokenizer.encode(f"({a}", add_special_tokens=False) for a in letters]
            opening = answers[0][:-1]
            if self._encodes:
                start = self._torch.tensor([[self._model.config.decoder_start_token_id, *opening]])
                output = self._model(self._torch.tensor([ids]), decoder_input_ids=start)
            else:
                output = self._model(self._torch.tensor([ids + opening]))
            logits = output.logits[0, -1, [answer[-1] for answer in answers]]
            return tuple(logits.double().softmax(0).tolist())

    def write(self, prompt: str, tokens: int, temperature: float = 0, seed: int = 0) -> str:
        """A sample of what follows `prompt`."""
        torch, request = self._torch, (prompt, tokens, temperature)
        sampling = {"temperature": temperature, "min_p": _MIN_P}
        with self._lock, torch.inference_mode(), torch.random.fork_rng(devices=[]):
            if request in self._certain:
                return self._certain[request]
            torch.manual_seed(seed)
            ids = torch.tensor([self._encode(prompt)])
            output = self._model.generate(
                ids,
                attention_mask=torch.ones_like(ids),
                max_new_tokens=tokens,
                pad_token_id=self._tokenizer.eos_token_id,
                return_dict_in_generate=True,
                output_scores=True,
                do_sample=temperature > 0,
                **sampling if temperature else {},
            )
            new = output.sequences[0, 0 if self._encodes else ids.shape[1] :]
            text = str(self._tokenizer.decode(new, skip_special_tokens=True)).strip()
            if not temperature or all(step.isfinite().sum() == 1 for step in output.scores):
                if len(self._certain) >= _CACHED:
                    self._certain.clear()
                self._certain[request] = text
            return text

    def _encode(self, prompt: str) -> list[int]:
        templated = not self._encodes and self._tokenizer.chat_template
        if templated:
            prompt = self._tokenizer.apply_chat_template(
                [{"role": "user", "content": prompt}], add_generation_prompt=True, tokenize=False
            )
        return list(self._tokenizer.encode(prompt, add_special_tokens=not templated, verbose=False))


def has_bfloat16(torch: Any) -> bool:
    """Whether this CPU computes in bfloat16. It is then twice as fast as float32, else slower."""
    features: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return any(present for name, present in features.items() if "bf16" in name)


def _hidden(bar: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    # Loading takes a moment. A download has a progress bar of its own, which stays.
    return bar(*args, **kwargs | {"disable": True})


@lru_cache(maxsize=2)
def load(name: str) -> LanguageModel:
    """Load a model, or reuse the one in memory."""
    return LanguageModel(name)
