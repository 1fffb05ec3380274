"""Real transformers models in this process, and a small run of the benchmark."""

import shutil
from importlib.metadata import distribution

import pytest

from seqwm_langchain import InputError
from seqwm_langchain.core.actions import Prompt
from seqwm_langchain.probing import chats
from seqwm_langchain.probing.local import LocalScorer
from seqwm_langchain.probing.probe import probe
from tests.conftest import seeded_key
from tests.probing.models import recorded, served, small_student

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

BASE = "HuggingFaceTB/SmolLM2-135M-Instruct"
DRAFTS = [chats.call_message("find", {"q": q}) for q in ("kettle", "tents \ud800", "an old clock")]
SCHEMA = {"type": "object", "properties": {"q": {"type": "string", "description": "What."}}}
TOOLS = [
    {"type": "function", "function": {"name": "find", "description": "", "parameters": SCHEMA}}
]
_CALLS = [
    {"id": name, "type": "function", "function": {"name": "find", "arguments": '{"q": "lamp"}'}}
    for name in ("a", "b")
]
PROMPT = Prompt(
    [
        {"role": "user", "content": "Shop for me"},
        {"role": "assistant", "content": "", "tool_calls": _CALLS},
        *({"role": "tool", "tool_call_id": name, "content": "Sold out"} for name in ("a", "b")),
    ],
    TOOLS,
)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """A folder with the base's tokenizer and a few random weights."""
    folder = tmp_path_factory.mktemp("tiny")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2}
    config = transformers.LlamaConfig(
        vocab_size=49152, num_attention_heads=2, initializer_range=0.5, **sizes
    )
    torch.manual_seed(0)
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(BASE).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def tokenizer(tiny):
    return transformers.AutoTokenizer.from_pretrained(tiny)


def test_a_tuned_student_is_detected_and_the_innocent_are_not(key, trace, tmp_path):
    rows, student = small_student(key, trace, tmp_path / "student")
    settings = {"against": trace, "resume": tmp_path / "losses", "max_turns": 16}
    assert probe(student, key, reference=BASE, alpha=1e-4, **settings).verdict == "detected"
    assert probe(BASE, key, **settings).p_value > 0.05
    served(rows, seeded_key(1), trace)
    assert probe(student, seeded_key(1), reference=BASE, **settings).p_value > 0.05


def test_losses_are_those_of_each_whole_chat(tiny, tokenizer):
    """Sharing the prompt and padding the drafts change nothing."""
    model = transformers.AutoModelForCausalLM.from_pretrained(tiny)
    for losses, draft in zip(LocalScorer(tiny).losses(PROMPT, DRAFTS), DRAFTS, strict=True):
        chat = chats.as_text(Prompt(chats.encodable([*PROMPT.messages, draft]), None))
        ids = torch.tensor(tokenizer.apply_chat_template(chat.messages)["input_ids"])
        logits = model(ids[None]).logits[0, :-1]
        plain = torch.nn.functional.cross_entropy(logits, ids[1:], reduction="none")
        assert losses == pytest.approx(plain[-len(losses) :].tolist(), abs=1e-3)
        assert tokenizer.decode(ids[-len(losses) :]).startswith(("kettle", "tents ?", "an old"))


def test_what_closes_an_opening_is_not_scored(tiny, tokenizer):
    losses = LocalScorer(tiny).losses(PROMPT, DRAFTS[::2], openings=True)
    lengths = [len(tokenizer.encode(text)) for text in ("kettle", "an old clock")]
    assert [len(each) for each in losses] == lengths


@pytest.mark.parametrize(
    ("family", "shown"),
    [
        ("qwen3", '<tool_call>\n{"name": "find", "arguments": {"q": "kettle"}}'),
        ("qwen3_coder", "<parameter=q>\nkettle"),
        ("mistral_medium_3_5", '[TOOL_CALLS]find[ARGS]{"q": "kettle"}'),
        ("gemma4", 'call:find{q:<|"|>kettle'),
        ("gptoss", 'to=functions.find<|channel|>commentary json<|message|>{"q": "kettle"}'),
        # These refuse parallel calls, know no calls, and have no template.
        ("llama3_1", '<tool_call>\n{"name": "find", "arguments": {"q": "kettle"}}'),
        ("mistral_v3", '[/INST]<tool_call>\n{"name": "find", "arguments": {"q": "kettle"}}'),
        (None, 'assistant: <tool_call>\n{"name": "find", "arguments": {"q": "kettle"}}'),
    ],
)
def test_a_draft_is_written_in_the_models_own_template(tiny, tokenizer, tmp_path, family, shown):
    folder = shutil.copytree(tiny, tmp_path / "model")
    (folder / "chat_template.jinja").unlink()
    if family:
        path = distribution("trl").locate_file(f"trl/chat_templates/{family}.jinja")
        shutil.copy(path, folder / "chat_template.jinja")
    scorer, texts = LocalScorer(folder), []
    scorer.token_losses = lambda sequences, _: texts.extend(tokenizer.batch_decode(sequences)) or []
    scorer.losses(PROMPT, DRAFTS)
    assert shown in texts[0] and "Sold out" in texts[0]


def test_a_model_that_was_trained_again_has_no_saved_losses(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "model")
    before = LocalScorer(folder).identity
    assert LocalScorer(folder).identity == before
    (folder / "model.safetensors").touch()
    assert LocalScorer(folder).identity != before


def test_a_folder_without_a_model_is_named(key, trace, tmp_path):
    served(recorded(3), key, trace)
    with pytest.raises(InputError, match="Cannot load the model"):
        probe(tmp_path, key, against=trace)
