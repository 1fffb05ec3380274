"""Putting messages together that were streamed or logged in pieces."""

from typing import Any

from seqwm_langchain.logs.messages.calls import written_calls
from seqwm_langchain.logs.messages.roles import Message, blocks_of, text_of
from seqwm_langchain.logs.values import Fields, fields_of, first_text, objects


def joined(messages: list[Message]) -> list[Message]:
    """`messages`, with the pieces that share a message's id made one, where the first stood."""
    if not any(role == "assistant" and (f.get("id") or _is_chunk(f)) for role, f in messages):
        return messages
    return [(role, _whole(pieces)) for role, pieces in _grouped(messages)]


def chunk_of(completion: Fields, delta: Fields) -> Fields:
    """A piece of a streamed chat completion, as LangChain writes it."""
    chunk = {"role": "assistant", "content": delta.get("content") or "", "id": completion.get("id")}
    return delta | chunk | {"tool_call_chunks": _parts({"additional_kwargs": delta})}


def _grouped(messages: list[Message]) -> list[tuple[str, list[Fields]]]:
    groups: list[tuple[str, list[Fields]]] = []
    by_id: dict[str, list[Fields]] = {}
    for role, fields in messages:
        own = first_text(fields, ("id",))
        if role != "assistant" or not (own or _is_chunk(fields)):
            by_id.pop("", None)
            groups.append((role, [fields]))
        elif own in by_id and _belongs(fields, by_id[own], groups[-1][1]):
            by_id[own].append(fields)
        elif groups and _is_chunk(groups[-1][1][-1]) and _starts_inside_a_call(fields):
            groups[-1][1].append(fields)  # A provider's id gives way to LangChain's.
        else:
            by_id[own] = [fields]
            groups.append((role, by_id[own]))
    return groups


def _is_chunk(fields: Fields) -> bool:
    return "tool_call_chunks" in fields or fields.get("type") == "AIMessageChunk"


def _parts(chunk: Fields) -> list[Fields]:
    """The parts of calls in a chunk, in LangChain's form, or else from the provider's."""
    if parts := objects(chunk.get("tool_call_chunks")):
        return parts
    for call in objects(fields_of(chunk.get("additional_kwargs")).get("tool_calls")):
        function = fields_of(call.get("function"))
        parts.append(call | {"name": function.get("name"), "args": function.get("arguments")})
    blocks = (b for b in blocks_of(chunk) if b.get("type") in ("tool_use", "input_json_delta"))
    return parts or [b | {"args": b.get("partial_json")} for b in blocks if not b.get("input")]


def _starts_inside_a_call(chunk: Fields) -> bool:
    parts = _parts(chunk) if _is_chunk(chunk) else []
    return bool(parts) and not parts[0].get("name") and not parts[0].get("id")


def _belongs(fields: Fields, pieces: list[Fields], latest: list[Fields]) -> bool:
    """Ids are reused, so a message with calls is a piece only if it repeats or completes them."""
    calls, before = fields.get("tool_calls"), pieces[-1].get("tool_calls")
    if not calls or _is_chunk(fields) or _is_chunk(pieces[0]) or calls == before:
        return True
    own, earlier = ({first_text(c, ("id",)) for c in objects(each)} for each in (calls, before))
    return pieces is latest and earlier <= own


def _whole(pieces: list[Fields]) -> Fields:
    if len(pieces) == 1 and not pieces[0].get("tool_call_chunks"):
        return pieces[0]
    metadata: Fields = {}
    for piece in pieces:
        metadata |= fields_of(piece.get("response_metadata"))
    complete = [piece for piece in pieces if not _is_chunk(piece)]
    calls = _repeated_calls(complete) if complete else _streamed(pieces) or _parsed_calls(pieces)
    whole = {"id": pieces[0].get("id"), "content": "".join(map(text_of, complete or pieces))}
    return whole | {"tool_calls": calls, "response_metadata": metadata}


def _repeated_calls(pieces: list[Fields]) -> list[Any]:
    """A server sends a message again as it grows, and a session log gives each block a line."""
    calls: list[Any] = []
    for piece in pieces:
        calls = [] if piece.get("tool_calls") else calls
        calls = calls + [call for call in written_calls(piece) if call not in calls]
    return calls


def _parsed_calls(pieces: list[Fields]) -> list[Any]:
    """The calls of chunks that were saved without their raw parts."""
    shown = (piece for piece in pieces if piece.get("tool_calls") or blocks_of(piece))
    calls = [call for piece in shown for call in written_calls(piece)]
    named = [call for call in calls if fields_of(call).get("name") != ""]
    # Each chunk's arguments were parsed alone, so those of a call that came in parts are lost.
    for index, call in enumerate(map(fields_of, named)):
        if "name" in call and (len(named) < len(calls) or call.get("args") == {}):
            named[index] = {"name": call["name"], "id": call.get("id")}
    return named


def _streamed(pieces: list[Fields]) -> list[Fields]:
    calls: list[Fields] = []
    by_index: dict[str, Fields] = {}
    for part in (part for piece in pieces for part in _parts(piece)):
        index, own, name = part.get("index"), first_text(part, ("id",)), first_text(part, ("name",))
        call = by_index.get(str(index))
        if not call or (own and call["id"] not in ("", own)) or (index is None and name):
            call = by_index[str(index)] = {"id": "", "name": "", "args": ""}
            calls.append(call)
        call["id"] = call["id"] or own
        call["name"] += "" if name == call["name"] else name
        call["args"] += first_text(part, ("args",))
    return calls
