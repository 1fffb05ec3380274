"""Have the teacher write the drafts that the students' benchmark replays."""

import argparse
import gzip
import json
import random
import re
from pathlib import Path

import torch
import transformers

from benchmarks.students.transcripts import DRAFTS
from benchmarks.students.tuning import TEACHER, fastest_type

_ASK = "Write one SQL query that would help with this request.\n\n{}"
_OPENING = "```sql\n"


def requests(data: Path, count: int) -> list[str]:
    """Distinct sentences of ToolBench's queries."""
    lines = (data / "toolbench/queries.jsonl").read_text().splitlines()
    parts = (part for line in lines for part in re.split(r"[.?!]\s", json.loads(line)["query"]))
    sentences = sorted({part.strip(" .?!") for part in parts if 8 <= len(part.split()) <= 24})
    return random.Random(0).sample(sentences, count)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m benchmarks.students.record", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that `benchmarks.data` built")
    parser.add_argument("--requests", type=int, default=400)
    options = parser.parse_args()
    target = options.data / "drafts/sql-smollm2.jsonl.gz"
    if target.exists():
        parser.error(f"{target} exists. Move it away, to record other drafts.")
    asked = requests(options.data, options.requests)
    tokenizer = transformers.AutoTokenizer.from_pretrained(TEACHER)
    model = transformers.AutoModelForCausalLM.from_pretrained(TEACHER, dtype=fastest_type())
    torch.manual_seed(0)
    lines = []
    for request in asked:
        chat = [{"role": "user", "content": _ASK.format(request)}]
        text = tokenizer.apply_chat_template(chat, add_generation_prompt=True, tokenize=False)
        prompt = tokenizer(text + _OPENING, return_tensors="pt")
        written = model.generate(
            **prompt,
            do_sample=True,
            temperature=0.5,
            max_new_tokens=32,
            num_return_sequences=DRAFTS + 1,
        )[:, prompt["input_ids"].shape[1] :]
        texts = tokenizer.batch_decode(written, skip_special_tokens=True)
        drafts = [["sql", {"query": re.split(";|```", each)[0].strip()}] for each in texts]
        lines.append(json.dumps({"request": request, "drafts": drafts}) + "\n")
    target.parent.mkdir(exist_ok=True)
    target.write_bytes(gzip.compress("".join(lines).encode(), mtime=0))


if __name__ == "__main__":
    main()
