"""Record an unmarked, served model's answers to the search requests. A stopped run resumes."""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor

from langchain_core.messages import convert_to_messages
from langchain_openai import ChatOpenAI

from benchmarks.evaluation.search import task


def main(argv: list[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m benchmarks.evaluation.search", description=__doc__)
    parser.add_argument("--base-url", required=True, help="such as http://127.0.0.1:8000/v1")
    parser.add_argument("--model", required=True)
    parser.add_argument("--samples", type=int, default=16, help="answers to each request")
    options = parser.parse_args(argv)
    model = task.chat_model(options.model, options.base_url)
    task.SAMPLES.touch()
    done = task.recorded(options.model)
    missing = [request for request in task.REQUESTS if request not in done]
    with ThreadPoolExecutor(4) as pool, task.SAMPLES.open("a") as file:
        for line in pool.map(lambda request: _line(model, request, options.samples), missing):
            print(json.dumps(line), file=file, flush=True)


def _line(model: ChatOpenAI, request: task.Request, samples: int) -> dict[str, object]:
    prompt = convert_to_messages(request.messages)
    result = model.generate([prompt], tools=task.DEFINITIONS, tool_choice="required", n=samples)
    calls = [generation.message.tool_calls for generation in result.generations[0]]
    answers = [[each[0]["name"], each[0]["args"]] if each else None for each in calls]
    return {"model": model.model_name, "request": request.text, "answers": answers}


if __name__ == "__main__":
    main()
