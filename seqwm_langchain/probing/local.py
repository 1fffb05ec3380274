"""Losses under a transformers model in this process."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from seqwm_langchain.backbones.local.language_model import has_bfloat16
from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.core.errors import InputError, missing_extra
from seqwm_langchain.probing import chats
from seqwm_langchain.probing.losses import Scorer, Tokens

_LARGE = 2e9  # Parameters, which take 8 GB in float32.
_MODEL_FILES = (".safetensors", ".bin", ".jinja")
# For a base model, which has no template.
_PLAIN = "{% for message in messages %}{{ message.role }}: {{ message.content }}\n\n{% endfor %}"


class LocalScorer(Scorer):
    """A causal model from the Hugging Face hub or a folder. None of its own code is run.

    The weights load on first use, so a probe whose losses are all saved never waits for them.
    """

    def __init__(self, model: str | os.PathLike[str]) -> None:
        try:
            import torch
            import transformers
        except ImportError as error:
            raise missing_extra("Probing a model in this process", "local") from error
        self.name = os.fspath(model)
        self._torch: Any = torch
        self._library: Any = transformers
        with self._loading():
            config = self._library.AutoConfig.from_pretrained(self.name, trust_remote_code=False)
        if config.is_encoder_decoder:
            raise InputError(f"{self.name} is an encoder-decoder. Give a causal chat model.")
        self.context = getattr(config.get_text_config(), "max_position_embeddings", None)
        self.identity = _files(Path(self.name)) or f"{self.name}@{_revision(self.name)}"

    def tokenize(self, chat: Prompt) -> Tokens:
        tokenizer = self._tokenizer
        try:
            text = tokenizer.apply_chat_template(
                chats.with_parsed_arguments(chat.messages),
                tools=chats.encodable(chat.tools) or None,
                tokenize=False,
            )
        except Exception as error:  # A template is a program, and may raise anything.
            message = f"The chat template of {self.name} refused a conversation: {error}"
            raise chats.UnusableError(message) from error
        plain = tokenizer.chat_template == _PLAIN
        return list(tokenizer.encode(text, add_special_tokens=plain, verbose=False))

    def token_losses(self, sequences: Sequence[Tokens], shared: int) -> list[list[float]]:
        torch, model = self._torch, self._model
        width = max(map(len, sequences))
        # A causal model needs no mask for padding on the right.
        padded = [tokens + [0] * (width - len(tokens)) for tokens in sequences]
        ids = torch.tensor(padded, device=model.device)
        with torch.inference_mode():
            past, start = {}, 0
            # The prompt is read once for all drafts. A recurrent state cannot be shared like that.
            if shared > 1 and not getattr(model, "_is_stateful", False):
                start = shared - 1
                output = model(ids[:1, :start], use_cache=True, logits_to_keep=1)
                # Newer releases of transformers have the first name.
                past = {k: v for k, v in output.items() if k in ("cache", "past_key_values")}
                for cache in past.values():
                    cache.reorder_cache(ids.new_zeros(len(sequences)))
                start = start if past else 0
            kept = width - shared
            output = model(ids[:, start:-1], logits_to_keep=kept, **past)
            return [
                torch.nn.functional.cross_entropy(
                    logits[-kept:].float(), targets[shared:], reduction="none"
                ).tolist()[: len(tokens) - shared]
                for logits, targets, tokens in zip(output.logits, ids, sequences, strict=True)
            ]

    @cached_property
    def _tokenizer(self) -> Any:
        with self._loading():
            kind = self._library.AutoTokenizer
            tokenizer = kind.from_pretrained(self.name, trust_remote_code=False)
        tokenizer.chat_template = tokenizer.chat_template or _PLAIN
        return tokenizer

    @cached_property
    def _model(self) -> Any:
        with self._loading():
            kind = self._library.AutoModelForCausalLM
            model = kind.from_pretrained(self.name, dtype="auto", trust_remote_code=False)
        if self._torch.cuda.is_available():
            return model.to("cuda").eval()
        is_large = model.num_parameters() > _LARGE  # It needs the room more than the speed.
        return (model if is_large or has_bfloat16(self._torch) else model.float()).eval()

    @contextmanager
    def _loading(self) -> Iterator[None]:
        logging = self._library.logging
        hook = logging.set_tqdm_hook(lambda bar, args, kw: bar(*args, **kw | {"disable": True}))
        try:
            yield
        except Exception as error:  # Each file format has errors of its own.
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"Cannot load the model {self.name!r}: {cause}\n"
                "Give a name on the Hugging Face hub or a folder, or a server's base URL."
            ) from error
        finally:
            logging.set_tqdm_hook(hook)


def _files(folder: Path) -> str | None:
    """What changes when a folder's model is trained again."""
    if not folder.is_dir():
        return None
    files = sorted(path for path in folder.iterdir() if path.suffix in _MODEL_FILES)
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return f"{folder.resolve()} {stamps}"


def _revision(name: str) -> str:
    """The commit of a model on the hub, which names the folder that its files are cached in."""
    from huggingface_hub import try_to_load_from_cache

    path = None if os.path.exists(name) else try_to_load_from_cache(name, "config.json")
    return Path(path).parent.name if isinstance(path, str) else ""
