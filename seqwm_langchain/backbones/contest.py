"""Letting the key pick one of several whole answers that the model wrote to one request."""

from collections.abc import Sequence
from dataclasses import replace

from langchain_core.messages import AIMessage

from seqwm_langchain.calls.arguments import with_arguments
from seqwm_langchain.calls.reply import Reply, first_tool
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.decision import Candidate, Choice, Decision


def eligible(answers: Sequence[AIMessage], decision: Decision) -> dict[int, str]:
    """The first tool of each answer that may stand in for the first answer, by index.

    Excluded calls are never changed, so it must make the very same ones. That splits all possible
    answers into classes, and within the first answer's class they stay exchangeable.
    """
    own = _excluded(answers[0], decision)
    return {
        index: name
        for index, answer in enumerate(answers)
        if (name := first_tool(answer)) and _excluded(answer, decision) == own
    }


def settle(answers: Sequence[AIMessage], decision: Decision) -> tuple[int, Choice | None]:
    """Both draws, with the answers' frequencies for weights. Returns the winner's index.

    The first answer is the agent's own. It is kept, with no choice, unless it makes valid calls.
    """
    names = eligible(answers, decision)
    if 0 not in names:
        return 0, None
    candidates = [Candidate(name, answers[at].tool_calls[0]["args"]) for at, name in names.items()]
    winner, choice = decision.draw_drafts(candidates)
    return [*names][winner], choice


def settle_call(
    answers: Sequence[AIMessage], decision: Decision, choice: Choice
) -> tuple[int, Choice]:
    """The call draw, among the answers that call the chosen tool first. There must be one."""
    places = [index for index, name in eligible(answers, decision).items() if name == choice.name]
    arguments = [answers[index].tool_calls[0]["args"] for index in places]
    winner, choice = decision.draw_call(choice, arguments)
    return places[winner], choice


def settle_arguments(reply: Reply, samples: Sequence[AIMessage], decision: Decision) -> Reply:
    """The call draw among other answers' first calls. Only the arguments pass into `reply`."""
    first, *later = reply.message.tool_calls
    name = first["name"]
    taken = [call["args"] for call in later if call["name"] == name]
    found = [each.tool_calls[0]["args"] for each in samples if first_tool(each) == name]
    choice = reply.choice or Choice(name)
    # A turn that makes several calls at once must not come to make one of them twice.
    if not (found := [arguments for arguments in found if arguments not in taken]):
        return reply if choice.drawn else replace(reply, choice=Choice(name, None, "invalid_call"))
    index, choice = decision.draw_call(choice, found)
    return replace(with_arguments(reply, found[index]), choice=choice)


def _excluded(answer: AIMessage, decision: Decision) -> list[tuple[str, str]]:
    calls = [call for call in answer.tool_calls if call["name"] in decision.exclude]
    return sorted((call["name"], digest(call["args"])) for call in calls)
