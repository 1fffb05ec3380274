"""What the values around some messages say about them: whose they are, and what was asked."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from seqwm_langchain.logs.messages.roles import unwrap
from seqwm_langchain.logs.values import THREAD_FIELDS, Fields, fields_of, first, first_text, words

_ASKED = words("instruction question query input prompt")
STREAM_MODES = words("updates values messages custom debug metadata")
_MAYBE_ASKED = words("request task user_query user_input user_prompt user_message")
_EXPECTED = re.compile(
    r"(?i)expect|(?<!p)reference|ground.?truth|gold|criteria|reward_info|^answers$"
)
# A graph may call a node or a channel anything, so whole messages are left out on surer evidence.
_NEVER_RAN = re.compile(
    r"(?i)(expected|ground_?truth).*|eval_?cases|goal_details|target_(action|(tool_)?call)s?"
    r"|(reference|gold(en)?|rejected|labels?|correct|ideal|desired|gt)_?"
    r"((output|message|response|answer|conversation|action|step)s?|trajector(y|ies)"
    r"|(tool|function)?_?(call|use)s?)?"
)


class Context(NamedTuple):
    """What the values around a conversation say about it.

    Attributes:
        thread: The conversation's id, and after a slash the subagent's.
        asked: The user's request, for messages that do not start with one.
        expected: Whether its key says that it is what a test expects, not what an agent did.
        path: The fields and indexes that lead to it.
    """

    thread: str = ""
    tools: Any = None
    system: Any = None
    asked: Any = None
    expected: bool = False
    path: tuple[str | int, ...] = ()

    def inside(self, fields: Fields) -> "Context":
        """The context of the values in `fields`."""
        settings = fields_of(fields.get("config")).get("configurable") or fields.get("metadata")
        thread = first_text(fields, THREAD_FIELDS) or first_text(fields_of(settings), THREAD_FIELDS)
        thread = with_subagent(thread, fields) or self.thread
        if (graph := _namespace(fields)) is not None:
            thread = f"{thread.partition('/')[0]}/{graph}"
        tools = first(fields, ("tools", "functions", "available_tools")) or self.tools
        other = first_text(fields, _MAYBE_ASKED)  # Without a space, it is an id.
        asked = first_text(fields, _ASKED) or self.asked or (other if " " in other else None)
        return Context(thread, tools, fields.get("system") or self.system, asked, *self[4:])

    def streamed(self, values: Sequence[Any]) -> "tuple[Any, Context] | None":
        """What LangGraph streamed as `(chunk, metadata)` or as `(namespace, ..., update)`."""
        if not 2 <= len(values) <= 3:
            return None
        head, metadata = values[0], fields_of(values[-1])
        if "langgraph_node" in metadata or "langgraph_step" in metadata:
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
    """Whether a key says outright that its value is a label or a rejected answer."""
    return bool(_NEVER_RAN.fullmatch(str(key)))


def with_subagent(thread: str, fields: Fields) -> str:
    """`thread`, or the part of it that belongs to the subagent which `fields` name."""
    subagent = thread and first_text(fields, ("parent_tool_use_id", "agentId", "isSidechain"))
    return f"{thread}/{subagent}" if subagent else thread


def _namespace(fields: Fields) -> str | None:
    """The subgraph that a streamed part comes from, which is empty for the graph itself."""
    if _is_namespace(path := fields.get("ns", fields.get("namespace"))):
        return "|".join(path)  # type: ignore[arg-type]
    mode, _, graph = str(fields.get("event")).partition("|")  # The server's `updates|tools:1`.
    return graph if mode.partition("/")[0] in STREAM_MODES else None


def _is_namespace(path: Any) -> bool:
    return isinstance(path, list | tuple) and all(type(s) is str and ":" in s for s in path)
