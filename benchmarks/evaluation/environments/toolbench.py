"""ToolBench queries with their own tool definitions, and made-up arguments and responses."""

import json
import random
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.evaluation.environments.base import Task, tool_name

FINISH = "finish"
_DESCRIPTION_LENGTH = 100


class ToolBench(Task):
    """One query. From the second step on the agent may also call `finish`, as in ToolBench."""

    def __init__(self, data: Path, number: int) -> None:
        query = _queries(data)[number]
        self.request = query["query"]
        self._apis = {}
        for api in query["api_list"]:
            name = tool_name(f"{api['api_name']} for {api['tool_name']}")
            self._apis[f"{name}_{len(self._apis)}" if name in self._apis else name] = api
        self._relevant = {
            name
            for name, api in self._apis.items()
            if [api["tool_name"], api["api_name"]] in query["relevant APIs"]
        }
        self._called: list[str] = []
        self.tools = {name: _describe(api) for name, api in self._apis.items()}

    def call(self, name: str) -> tuple[dict[str, object], str]:
        if name == FINISH:
            self.tools = {}
            return {}, ""
        self._called.append(name)
        self.tools[FINISH] = "Give the final answer, once every part of the request is done."
        parameters = self._apis[name]["required_parameters"]
        return {each["name"]: each.get("default") for each in parameters}, "The call succeeded."

    def outcome(self) -> dict[str, float]:
        return {
            "relevant": sum(name in self._relevant for name in self._called) / len(self._called),
            "covered": len(self._relevant & set(self._called)) / len(self._relevant),
        }


@cache
def _queries(data: Path) -> list[dict[str, Any]]:
    lines = (data / "toolbench" / "queries.jsonl").read_text().splitlines()
    random.Random(0).shuffle(lines)
    return [json.loads(line) for line in lines]


def _describe(api: dict[str, Any]) -> str:
    text = f"{api['api_name']} ({api['tool_name']}). {api['api_description'] or ''}"
    return " ".join(text.split())[:_DESCRIPTION_LENGTH]
