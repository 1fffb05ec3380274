"""What the values around some messages say about them: whose they are, and what was asked."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.messages.values import THREAD_FIELDS, Fields, fields_of, first, first_text

STREAM_FIELDS = (
    *THREAD_FIELDS,
    *("stream", "stream_id", "thread", "conversation", "session", "episode", "episode_id"),
)
ASKED = ("instruction", "question", "query", "input", "prompt")
STREAM_MODES = ("updates", "values", "messages", "custom", "debug", "metadata")
_SUBAGENT_FIELDS = ("parent_tool_use_id", "agentId", "isSidechain")
_EXPECTED = re.compile(
    "expect|(?<!p)reference|ground.?truth|gold|criteria|reward_info|^answers$", re.I
)
# A graph may call a node or a channel anything, so whole messages are left out on surer evidence.
_NEVER_RAN = re.compile(
    r"(expected|reference|ground_?truth|gold(en)?|rejected)_?"
    r"(outputs?|messages?|responses?|answers?|trajector(y|ies)|conversations?|tool_?(calls?|uses?))?"
    r"|eval_?cases|goal_details",
    re.I,
)


class Context(NamedTuple):
    """What the values around a conversation say about it.

    Attributes:
        thread: The conversation's id, and after a slash the subagent's.
        asked: The user's request, for messages that do not start with one.
        expected: Whether its key says that it is what a test expects, not what an agent did.
    """

    thread: str = ""
    tools: Any = None
    system: Any = None
    asked: Any = None
    expected: bool = False

    def inside(self, fields: Fields) -> "Context":
        """The context of the values in `fields`."""
        settings = fields_of(fields.get("config")).get("configurable") or fields.get("metadata")
        thread = first_text(fields, THREAD_FIELDS) or first_text(fields_of(settings), THREAD_FIELDS)
        thread = with_subagent(thread, fields) or self.thread
        if (graph := _namespace(fields)) is not None:
            thread = f"{thread.partition('/')[0]}/{graph}"
        return Context(
            thread,
            first(fields, ("tools", "functions", "available_tools")) or self.tools,
            fields.get("system") or self.system,
            first_text(fields, ASKED) or self.asked,
            self.expected,
        )

    def streamed(self, values: Sequence[Any]) -> "tuple[Any, Context] | None":
        """What LangGraph streamed as `(chunk, metadata)` or as `(namespace, ..., update)`."""
        if not 2 <= len(values) <= 3:
            return None
        head, metadata = values[0], fields_of(values[-1])
        if not metadata.keys().isdisjoint(("langgraph_node", "langgraph_step")):
            inner = first_text(metadata, ("langgraph_checkpoint_ns",)).rpartition("|")[0]
            thread = first_text(metadata, THREAD_FIELDS) or self.thread.partition("/")[0]
            return head, self._replace(thread=f"{thread}/{inner}")
        if _is_namespace(head) and not unwrap(values[1]):
            return values[-1], self._replace(thread=f"{self.thread}/{'|'.join(head)}")
        return None


@lru_cache(1024)
def is_expected(key: object) -> bool:
    """Whether a key suggests that its value is what a test expects, not what an agent did."""
    return bool(_EXPECTED.search(str(key))) or never_ran(key)


def never_ran(key: object) -> bool:
    """Whether a key says outright that its value is a test's answer or a rejected one."""
    return bool(_NEVER_RAN.fullmatch(str(key)))


def with_subagent(thread: str, fields: Fields) -> str:
    """`thread`, or the part of it that belongs to the subagent which `fields` name."""
    subagent = thread and first_text(fields, _SUBAGENT_FIELDS)
    return f"{thread}/{subagent}" if subagent else thread


def _namespace(fields: Fields) -> str | None:
    """The subgraph that a streamed part comes from, which is empty for the graph itself."""
    path: Any = fields.get("ns", fields.get("namespace"))
    if _is_namespace(path):
        return "|".join(path)
    if isinstance(event := fields.get("event"), str):  # LangGraph's server: `updates|tools:1`.
        mode, _, graph = event.partition("|")
        return graph if mode.partition("/")[0] in STREAM_MODES else None
    return None


def _is_namespace(path: Any) -> bool:
    return isinstance(path, list | tuple) and all(type(s) is str and ":" in s for s in path)
