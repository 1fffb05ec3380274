"""Putting messages together that were streamed or logged in pieces."""

from typing import Any

from seqwm_langchain.logs.messages.calls import written_calls
from seqwm_langchain.logs.messages.roles import Message, blocks_of, text_of
from seqwm_langchain.logs.messages.values import Fields, fields_of, first_text, items_of


def joined(messages: list[Message]) -> list[Message]:
    """`messages`, with the pieces that share a message's id made one, where the first stood."""
    answers = [fields for role, fields in messages if role == "assistant"]
    if not any(fields.get("id") or _is_chunk(fields) for fields in answers):
        return messages
    groups: list[tuple[str, list[Fields]]] = []
    open_groups: dict[str, list[Fields]] = {}
    for role, fields in messages:
        own = first_text(fields, ("id",))
        if role != "assistant" or not (own or _is_chunk(fields)):
            open_groups.pop("", None)
            groups.append((role, [fields]))
        elif own in open_groups and _belongs(fields, open_groups[own], groups[-1][1]):
            open_groups[own].append(fields)
        elif groups and _is_chunk(groups[-1][1][-1]) and _goes_on(fields):
            groups[-1][1].append(fields)  # A provider's id gives way to LangChain's.
        else:
            open_groups[own] = [fields]
            groups.append((role, open_groups[own]))
    return [
        (
            role,
            _whole(pieces) if len(pieces) > 1 or pieces[0].get("tool_call_chunks") else pieces[0],
        )
        for role, pieces in groups
    ]


def chunk_of(completion: Fields, delta: Fields) -> Fields:
    """A piece of a streamed chat completion, as LangChain writes it."""
    return delta | {
        "role": "assistant",
        "content": delta.get("content") or "",
        "id": completion.get("id"),
        "tool_call_chunks": _parts({"additional_kwargs": delta}),
    }


def _is_chunk(fields: Fields) -> bool:
    return "tool_call_chunks" in fields or fields.get("type") == "AIMessageChunk"


def _parts(chunk: Fields) -> list[Fields]:
    """The parts of calls in a chunk, in LangChain's form, or else from the provider's."""
    if parts := items_of(chunk.get("tool_call_chunks")):
        return list(map(fields_of, parts))
    calls = map(fields_of, items_of(fields_of(chunk.get("additional_kwargs")).get("tool_calls")))
    functions = ((call, fields_of(call.get("function"))) for call in calls)
    return [
        call | {"name": f.get("name"), "args": f.get("arguments")} for call, f in functions
    ] or [
        block | {"args": block.get("partial_json")}
        for block in blocks_of(chunk)
        if block.get("type") in ("tool_use", "input_json_delta") and not block.get("input")
    ]


def _goes_on(chunk: Fields) -> bool:
    """Whether a chunk starts in the middle of a call."""
    parts = _parts(chunk) if _is_chunk(chunk) else []
    return bool(parts) and not parts[0].get("name") and not parts[0].get("id")


def _belongs(fields: Fields, pieces: list[Fields], latest: list[Fields]) -> bool:
    """Ids are reused, so a message with calls is a piece only if it repeats or completes them."""
    calls = fields.get("tool_calls")
    return (
        not calls
        or _is_chunk(fields)
        or _is_chunk(pieces[0])
        or calls == pieces[-1].get("tool_calls")
        or (pieces is latest and _call_ids(pieces[-1]) <= _call_ids(fields))
    )


def _call_ids(fields: Fields) -> set[str]:
    return {first_text(fields_of(call), ("id",)) for call in items_of(fields.get("tool_calls"))}


def _whole(pieces: list[Fields]) -> Fields:
    metadata: Fields = {}
    for piece in pieces:
        metadata |= fields_of(piece.get("response_metadata"))
    complete = [piece for piece in pieces if not _is_chunk(piece)]
    content: object = "".join(map(text_of, complete or pieces))
    calls: list[Any] = []
    if complete:
        for piece in complete:
            if piece.get("tool_calls"):  # A server sends the message again each time it has grown.
                calls = list(written_calls(piece))
            else:  # A session log gives each block of a message a line.
                calls += [call for call in written_calls(piece) if call not in calls]
    else:
        calls = _streamed_calls(pieces) or _parsed_calls(pieces)
    return {
        "id": pieces[0].get("id"),
        "content": content,
        "tool_calls": calls,
        "response_metadata": metadata,
    }


def _parsed_calls(pieces: list[Fields]) -> list[Any]:
    """The calls of chunks that were saved without their raw parts."""
    shown = (piece for piece in pieces if piece.get("tool_calls") or blocks_of(piece))
    calls = [call for piece in shown for call in written_calls(piece)]
    named = [call for call in calls if fields_of(call).get("name") != ""]
    # Each chunk's arguments were parsed alone, so those of a call that came in parts are lost.
    return [
        {"name": call["name"], "id": call.get("id")}
        if "name" in fields_of(call) and (len(named) < len(calls) or call.get("args") == {})
        else call
        for call in named
    ]


def _streamed_calls(pieces: list[Fields]) -> list[Fields]:
    calls: list[Fields] = []
    by_index: dict[str, Fields] = {}
    for piece in pieces:
        for part in _parts(piece):
            index, own = part.get("index"), first_text(part, ("id",))
            call = by_index.get(str(index))
            if (
                call is None
                or (own and call["id"] not in ("", own))
                or (index is None and part.get("name"))
            ):
                call = by_index[str(index)] = {"id": "", "name": "", "args": ""}
                calls.append(call)
            name = first_text(part, ("name",))
            call["id"] = call["id"] or own
            call["name"] += "" if name == call["name"] else name
            call["args"] += first_text(part, ("args",))
    return calls
