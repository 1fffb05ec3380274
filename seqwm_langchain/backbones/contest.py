"""Letting the key pick one of several whole answers that the model wrote to one request."""

from collections.abc import Sequence

from langchain_core.messages import AIMessage

from seqwm_langchain.calls.reply import first_tool
from seqwm_langchain.core.actions import digest
from seqwm_langchain.core.decision import Candidate, Choice, Decision


def entrants(answers: Sequence[AIMessage], decision: Decision) -> dict[int, str]:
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

    The first answer is the agent's own. It stands, with no choice, unless it makes valid calls.
    """
    names = entrants(answers, decision)
    if 0 not in names:
        return 0, None
    candidates = [Candidate(name, answers[at].tool_calls[0]["args"]) for at, name in names.items()]
    winner, choice = decision.draw_drafts(candidates)
    return [*names][winner], choice


def settle_call(
    answers: Sequence[AIMessage], decision: Decision, choice: Choice
) -> tuple[int, Choice]:
    """The call draw, among the answers that call the chosen tool first. There must be one."""
    places = [index for index, name in entrants(answers, decision).items() if name == choice.name]
    arguments = [answers[index].tool_calls[0]["args"] for index in places]
    winner, choice = decision.draw_call(choice, arguments)
    return places[winner], choice


def _excluded(answer: AIMessage, decision: Decision) -> list[tuple[str, str]]:
    calls = [call for call in answer.tool_calls if call["name"] in decision.exclude]
    return sorted((call["name"], digest(call["args"])) for call in calls)
