"""Draft, then steer: for backbones that can score a draft and have a winner's call written."""

from typing import Protocol

from langchain_core.messages import AIMessage, ToolCall, UsageMetadata

from seqwm_langchain.calls.draft import Draft
from seqwm_langchain.calls.faults import as_fault
from seqwm_langchain.calls.plan import Plan
from seqwm_langchain.calls.reply import Reply, first_tool, message_of
from seqwm_langchain.core.decision import Choice, Decision
from seqwm_langchain.core.errors import MarkingError


class Scorer(Protocol):
    """A backbone's work on one draft."""

    @property
    def usage(self) -> UsageMetadata | None:
        """The tokens spent that the draft itself does not report."""

    def needs_whole_draft(self, name: str, *, to_rewrite: bool) -> bool:
        """Whether the part of the draft read so far is too little to go on."""

    def choose(self, decision: Decision, name: str) -> Plan[Choice]:
        """Get the probabilities at the place where the draft wrote `name`, and decide."""

    def rewrite(self, winner: str) -> Plan[list[ToolCall]]:
        """Have the model write the winner's call."""


def steer(draft: Draft, scorer: Scorer, decision: Decision) -> Plan[Reply]:
    """Keep the draft, reorder it, or put the winner's call in its place."""
    try:
        reply = yield from _steer(draft, scorer, decision)
    finally:
        # A losing draft is not waited for, but stays open as the fallback until it is replaced.
        yield from draft.close()
    reply.spend(scorer.usage)
    return reply


def checked(message: AIMessage, winner: str) -> list[ToolCall]:
    """The calls of an answer that was told to call `winner`, if it did."""
    if first_tool(message) != winner:
        raise MarkingError(
            f"The model was told to call {winner!r} and wrote no valid call to it. "
            "If it cannot be forced to call a tool, use SampledBackbone.",
            "rewrite_ignored",
        )
    return message.tool_calls


def _steer(draft: Draft, scorer: Scorer, decision: Decision) -> Plan[Reply]:
    name = yield from draft.first_name()
    if name and not decision.standing(name) and scorer.needs_whole_draft(name, to_rewrite=False):
        yield from draft.finish()
        name = yield from draft.first_name()
    if name is None:
        return (yield from draft.keep())
    if reason := decision.standing(name):
        return (yield from _kept(draft, Choice(name, unmarked=reason)))

    try:
        choice = yield from scorer.choose(decision, name)
    except Exception as error:
        return (yield from _kept(draft, fault=as_fault(error, "Scoring", "scoring_failed")))
    if choice.name == name:
        return (yield from _kept(draft, choice))

    excludes = not set(decision.offered).isdisjoint(decision.exclude)
    if excludes or scorer.needs_whole_draft(name, to_rewrite=True):
        yield from draft.finish()
    own = message_of(draft.result).tool_calls if draft.result else []
    if choice.name in (names := [call["name"] for call in own]):
        index = names.index(choice.name)
        calls = [own[index], *own[:index], *own[index + 1 :]]
    else:
        try:
            calls = yield from scorer.rewrite(choice.name)
        except Exception as error:
            fault = as_fault(error, "Writing the winner's call", "rewrite_failed")
            return (yield from _kept(draft, fault=fault))
        # An excluded tool is neither swapped out nor in, wherever it stands in the turn.
        calls = [call for call in calls if call["name"] not in decision.exclude]
        calls += [call for call in own if call["name"] in decision.exclude]
    reply = draft.replace(calls)
    reply.choice, reply.swapped = choice, True
    return reply


def _kept(
    draft: Draft, choice: Choice | None = None, fault: MarkingError | None = None
) -> Plan[Reply]:
    reply = yield from draft.keep()
    reply.choice, reply.fault = choice, fault
    return reply
