"""The tasks of the paper's environments: ToolBench's queries and ALFWorld's games."""

import io
import json
import random
import re
import tarfile
from pathlib import Path
from typing import Any

TOOLBENCH_QUERIES = "solvable_queries/test_instruction/*.json"
ALFWORLD_FOLDER = "data/processed/alfworld/json_2.1.1"
ALFWORLD_GAMES = "valid_unseen/*/*/game.tw-pddl"
_QUERIES_A_SPLIT = 34
_CREDENTIAL = re.compile("api_?key|token|secret|password", re.IGNORECASE)
_ADDRESS = re.compile(r"[\w.+-]+@[\w-]+(\.[\w-]+)+")


def toolbench(root: Path) -> dict[str, bytes]:
    """A fixed sample of each split, without the credentials and addresses that were crawled."""
    rng, lines = random.Random(0), []
    for path in sorted(root.glob(TOOLBENCH_QUERIES)):
        queries = json.loads(path.read_bytes())
        for query in rng.sample(queries, min(_QUERIES_A_SPLIT, len(queries))):
            lines.append(json.dumps({"split": path.stem} | _cleaned(query)) + "\n")
    return {"toolbench/queries.jsonl": "".join(lines).encode()}


def alfworld(root: Path) -> dict[str, bytes]:
    """The unseen games that can be won, unchanged."""
    folder, packed = root / ALFWORLD_FOLDER, io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:xz") as archive:
        for path in sorted(folder.glob(ALFWORLD_GAMES), key=Path.as_posix):
            game = path.read_bytes()
            if json.loads(game).get("solvable"):
                member = tarfile.TarInfo(path.relative_to(folder).as_posix())
                member.size = len(game)
                archive.addfile(member, io.BytesIO(game))
    return {"alfworld/valid_unseen_134.tar.xz": packed.getvalue()}


def _cleaned(value: Any) -> Any:
    if isinstance(value, str):
        return _ADDRESS.sub("user@example.com", value)
    if isinstance(value, list):
        return [_cleaned(each) for each in value]
    if not isinstance(value, dict):
        return value
    if value.get("default") and _CREDENTIAL.fullmatch(value.get("name", "")):
        value = value | {"default": ""}
    return {name: _cleaned(each) for name, each in value.items()}
