"""A code agent on the real server. Its files are found, though only their openings were drawn."""

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import ModelCallLimitMiddleware
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage
from langchain_core.tools import tool

from seqwm_langchain import VLLMBackbone, Watermark, verify
from seqwm_langchain.backbones.vllm import step, writer
from tests.helpers import lines

pytestmark = pytest.mark.vllm

# The test model writes code only after examples of it.
EXAMPLES = {
    "adds up prices": "def total(prices):\n    result = 0\n    for price in prices:\n"
    "        result += price\n    return result\n",
    "finds long words": "def long_words(text, least):\n    words = text.split()\n"
    "    return [word for word in words if len(word) >= least]\n",
    "limits a number": "def clamp(value, low, high):\n    if value < low:\n        return low\n"
    "    return min(value, high)\n",
}
TASKS = [
    f"{verb} {things}"
    for verb in ("sorts", "counts", "checks", "merges", "filters", "groups")
    for things in ("orders by date", "the names of users", "valid scores", "the rows of a table")
]


def request(task):
    messages = []
    for number, (example, code) in enumerate(EXAMPLES.items()):
        call = {"name": "write_file", "args": {"content": code}, "id": str(number)}
        messages += [HumanMessage(f"Write a Python function that {example}.")]
        messages += [AIMessage("", tool_calls=[call]), ToolMessage("ok", tool_call_id=call["id"])]
    return {"messages": [*messages, HumanMessage(f"Write a Python function that {task}.")]}


async def write_files(model, folder, tasks):
    @tool
    def write_file(content: str) -> str:
        """Write a Python function about Paris."""
        (folder / f"{abs(hash(content))}.py").write_text(content)
        return "ok"

    folder.mkdir()
    agent = create_agent(model, [write_file], middleware=[ModelCallLimitMiddleware(run_limit=1)])
    # Now and then this model writes arguments on which ChatOpenAI itself fails.
    await agent.abatch([*map(request, tasks)], {"max_concurrency": 24}, return_exceptions=True)
    return folder


async def test_a_code_agents_files_are_found(chat, key, trace, tmp_path, monkeypatch):
    """Openings of 16 tokens stand for those of 256, which two cores would take minutes to write."""
    for module in (step, writer):
        monkeypatch.setattr(module, "LONGEST_DRAFT", 16)
    mark = Watermark(key, trace=trace, keep_drafts=True, backbone=VLLMBackbone(timeout=600))
    # Without `min_p`, a quarter of this model's calls end in broken JSON.
    model = chat(temperature=0.9, max_tokens=110, seed=0, extra_body={"min_p": 0.2})
    ours = await write_files(mark.wrap(model), tmp_path / "ours", TASKS)
    found = verify(ours, key, against=trace)
    print(mark.stats, found.p_value)
    assert sum(line.get("opening", False) for line in lines(trace)) >= 8
    assert found.verdict == "detected"

    others = await write_files(model, tmp_path / "others", TASKS[:12])
    assert verify(others, key, against=trace).verdict != "detected"
