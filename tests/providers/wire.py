"""How each provider writes an answer, whole and as a stream."""

import base64
import json
import struct
import zlib
from dataclasses import dataclass

PROMPT_TOKENS, ANSWER_TOKENS = 700, 12


@dataclass(frozen=True)
class Answer:
    """What the model says. Its number is in every id and signature, so that a mix-up shows."""

    number: int
    text: str = ""
    tool: str | None = None
    arguments: str = "{}"
    ending: str | None = "usual"
    call_id: str | None = None

    @property
    def thought(self):
        return f"Thought {self.number:06}"

    @property
    def signature(self):
        return base64.b64encode(b"signed%06d" % self.number).decode()

    def id(self, prefix):
        return f"{prefix}_{self.number:020}"

    def ends(self, calling, talking, out_of_tokens):
        usual = calling if self.tool else talking
        return {"usual": usual, "length": out_of_tokens, None: None}[self.ending]


def halves(text):
    return [text[: len(text) // 2], text[len(text) // 2 :]] if text else []


def events(items, *, named=False):
    lines = [
        (f"event: {e['type']}\n" if named else "") + f"data: {json.dumps(e)}\n\n" for e in items
    ]
    return "text/event-stream", [line.encode() for line in lines]


def whole(body):
    return "application/json", [json.dumps(body).encode()]


def chat(answers, streamed):
    def call(answer, arguments):
        function = {"name": answer.tool, "arguments": arguments}
        return {"id": answer.call_id or answer.id("call"), "type": "function", "function": function}

    def ending(answer):
        return answer.ends("tool_calls", "stop", "length")

    written = ANSWER_TOKENS * len(answers)
    usage = {"prompt_tokens": PROMPT_TOKENS, "completion_tokens": written}
    usage["total_tokens"] = PROMPT_TOKENS + written
    # Answers that share a request share its id.
    name = answers[0].id("chatcmpl") if streamed else "chatcmpl"
    head = {"id": name, "model": "gpt-served", "created": 1, "system_fingerprint": "fp"}
    if not streamed:
        head["object"] = "chat.completion"
        choices = [
            {
                "index": index,
                "finish_reason": ending(each),
                "message": {"role": "assistant", "content": each.text}
                | ({"tool_calls": [call(each, each.arguments)]} if each.tool else {}),
            }
            for index, each in enumerate(answers)
        ]
        return whole(head | {"choices": choices, "usage": usage})
    [answer] = answers
    deltas = [{"role": "assistant"}, *({"content": part} for part in halves(answer.text))]
    if answer.tool:
        parts = [{"function": {"arguments": part}} for part in halves(answer.arguments)]
        deltas += [{"tool_calls": [{"index": 0} | part]} for part in (call(answer, ""), *parts)]
    choices = [{"index": 0, "delta": delta} for delta in deltas]
    choices += [{"index": 0, "delta": {}, "finish_reason": ending(answer)}] * bool(answer.ending)
    last = head | {"choices": [], "usage": usage}
    return events([*(head | {"choices": [choice]} for choice in choices), last])


def responses(answers, streamed):
    [answer] = answers
    text = {"type": "output_text", "text": answer.text, "annotations": []}
    items = [
        {"type": "reasoning", "id": answer.id("rs"), "summary": []}
        | {"encrypted_content": answer.signature},
        {"type": "message", "id": answer.id("msg"), "role": "assistant", "content": [text]},
    ]
    if answer.tool:
        call = {"call_id": answer.id("call"), "name": answer.tool, "arguments": answer.arguments}
        items.append({"type": "function_call", "id": answer.id("fc")} | call)
    usage = {"input_tokens": PROMPT_TOKENS, "output_tokens": ANSWER_TOKENS}
    usage |= {"total_tokens": PROMPT_TOKENS + ANSWER_TOKENS}
    usage |= {"input_tokens_details": {}, "output_tokens_details": {"reasoning_tokens": 4}}
    body = {"id": answer.id("resp"), "object": "response", "created_at": 1, "model": "gpt-served"}
    body |= {"status": answer.ends("completed", "completed", "incomplete"), "usage": usage}
    if not streamed:
        return whole(body | {"output": items})
    found = [{"type": "response.created", "response": body | {"output": []}}]
    for index, item in enumerate(items):
        at = {"output_index": index, "item_id": item["id"], "content_index": 0}
        blank = {name: type(item[name])() for name in ("content", "arguments") if name in item}
        found.append(at | {"type": "response.output_item.added", "item": item | blank})
        kind, content = {
            "message": ("output_text", answer.text),
            "function_call": ("function_call_arguments", answer.arguments),
        }.get(item["type"], ("", ""))
        found += [at | {"type": f"response.{kind}.delta", "delta": d} for d in halves(content)]
        found.append(at | {"type": "response.output_item.done", "item": item})
    found.append({"type": "response.completed", "response": body | {"output": items}})
    return events(found, named=True)


def anthropic(answers, streamed):
    [answer] = answers
    thinking = [{"type": "thinking_delta", "thinking": answer.thought}]
    thinking += [{"type": "signature_delta", "signature": answer.signature}]
    # Each block, what it holds at the end, and the deltas that get it there.
    blocks = [
        (
            {"type": "thinking", "thinking": "", "signature": ""},
            {"thinking": answer.thought, "signature": answer.signature},
            thinking,
        ),
        (
            {"type": "text", "text": ""},
            {"text": answer.text},
            [{"type": "text_delta", "text": part} for part in halves(answer.text)],
        ),
    ]
    if answer.tool:
        use = {"type": "tool_use", "id": answer.id("toolu"), "name": answer.tool, "input": {}}
        parts = [{"type": "input_json_delta", "partial_json": p} for p in halves(answer.arguments)]
        blocks.append((use, streamed or {"input": json.loads(answer.arguments)}, parts))
    usage = {"input_tokens": PROMPT_TOKENS, "output_tokens": ANSWER_TOKENS}
    body = {"id": answer.id("msg"), "type": "message", "role": "assistant", "usage": usage}
    body |= {"model": "claude-served"}
    ending = {"stop_reason": answer.ends("tool_use", "end_turn", "max_tokens")}
    if not streamed:
        return whole(body | ending | {"content": [start | end for start, end, _ in blocks]})
    found = [{"type": "message_start", "message": body | {"content": []}}]
    for index, (start, _, deltas) in enumerate(blocks):
        found.append({"type": "content_block_start", "index": index, "content_block": start})
        found += [{"type": "content_block_delta", "index": index, "delta": d} for d in deltas]
        found.append({"type": "content_block_stop", "index": index})
    found += [{"type": "message_delta", "delta": ending, "usage": usage}, {"type": "message_stop"}]
    return events(found, named=True)


def gemini(answers, streamed):
    def parts(answer):
        call = {"name": answer.tool, "args": json.loads(answer.arguments)}
        signed = {"functionCall": call, "thoughtSignature": answer.signature}
        return [{"text": answer.text}, *[signed] * bool(answer.tool)]

    def body(candidates, **rest):
        return {"candidates": candidates, "modelVersion": "gemini-served"} | rest

    def candidate(index, content, ending=None):
        return {"index": index, "content": {"role": "model", "parts": content}} | (
            {"finishReason": ending} if ending else {}
        )

    written = ANSWER_TOKENS * len(answers)
    usage = {"promptTokenCount": PROMPT_TOKENS, "candidatesTokenCount": written}
    usage["totalTokenCount"] = PROMPT_TOKENS + written
    endings = [each.ends("STOP", "STOP", "MAX_TOKENS") for each in answers]
    if not streamed:
        found = [candidate(i, parts(each), endings[i]) for i, each in enumerate(answers)]
        return whole(body(found, usageMetadata=usage))
    [answer] = answers
    *first, last = [*({"text": part} for part in halves(answer.text)), *parts(answer)[1:]]
    end = body([candidate(0, [last], endings[0])], usageMetadata=usage)
    return events([*(body([candidate(0, [part])]) for part in first), end])


def ollama(answers, streamed):
    [answer] = answers
    head = {"model": "qwen-served", "created_at": f"2026-01-01T00:00:00.{answer.number:06}Z"}
    parts = [{"thinking": answer.thought}, *({"content": part} for part in halves(answer.text))]
    if answer.tool:
        function = {"name": answer.tool, "arguments": json.loads(answer.arguments)}
        parts.append({"tool_calls": [{"function": function}]})
    blank = {"role": "assistant", "content": ""}
    end = {"done": True, "done_reason": answer.ends("stop", "stop", "length"), "message": blank}
    end |= {"prompt_eval_count": PROMPT_TOKENS, "eval_count": ANSWER_TOKENS}
    lines = [*({"done": False, "message": blank | part} for part in parts), end]
    return "application/x-ndjson", [json.dumps(head | line).encode() + b"\n" for line in lines]


def bedrock(answers, streamed):
    [answer] = answers
    use = {"toolUseId": answer.id("tooluse"), "name": answer.tool}
    reasoning = {"text": answer.thought, "signature": answer.signature}
    usage = {"inputTokens": PROMPT_TOKENS, "outputTokens": ANSWER_TOKENS}
    usage["totalTokens"] = PROMPT_TOKENS + ANSWER_TOKENS
    counts = {"usage": usage, "metrics": {"latencyMs": answer.number}}
    ending = {"stopReason": answer.ends("tool_use", "end_turn", "max_tokens")}
    if not streamed:
        content = [{"reasoningContent": {"reasoningText": reasoning}}, {"text": answer.text}]
        content += [{"toolUse": use | {"input": json.loads(answer.arguments)}}] * bool(answer.tool)
        message = {"role": "assistant", "content": content}
        return whole({"output": {"message": message}} | ending | counts)
    blocks = [
        [{"reasoningContent": {name: value}} for name, value in reasoning.items()],
        [{"text": part} for part in halves(answer.text)],
        *[[{"toolUse": {"input": part}} for part in halves(answer.arguments)]] * bool(answer.tool),
    ]
    found = [("messageStart", {"role": "assistant"})]
    for index, deltas in enumerate(blocks):
        at = {"contentBlockIndex": index}
        found += [("contentBlockStart", at | {"start": {"toolUse": use}})] * (index == 2)
        found += [*(("contentBlockDelta", at | {"delta": d}) for d in deltas)]
        found.append(("contentBlockStop", at))
    found += [("messageStop", ending), ("metadata", counts)]
    return "application/vnd.amazon.eventstream", [_aws_event(*each) for each in found]


def _aws_event(kind, content):
    """Lengths, their checksum, headers of type 7 (text), the payload, and a checksum of it all."""
    headers = b""
    for name, value in ((b":message-type", b"event"), (b":event-type", kind.encode())):
        headers += struct.pack(f">B{len(name)}sBH", len(name), name, 7, len(value)) + value
    payload = json.dumps(content).encode()
    data = struct.pack(">II", len(headers) + len(payload) + 16, len(headers))
    for rest in (headers + payload, b""):
        data += struct.pack(">I", zlib.crc32(data)) + rest
    return data
