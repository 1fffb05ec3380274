"""Where the data comes from, who made it, and how its files are fetched."""

import os
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.data import streams, tasks


class Source(NamedTuple):
    """A GitHub repository at one commit.

    Attributes:
        patterns: The files to check out, in gitignore's syntax.
        convert: From the checkout to the data folder's files, by path.
        credit: The data's makers, and its licence.
    """

    repository: str
    commit: str
    patterns: tuple[str, ...]
    convert: Callable[[Path], Mapping[str, bytes]]
    credit: str

    @property
    def url(self) -> str:
        """Where git fetches it from."""
        return f"https://github.com/{self.repository}"

    def check_out(self, folder: Path) -> None:
        """Fetch only this commit, and of its files only those that are read."""
        for command in (
            ["init", "--quiet"],
            ["config", "core.autocrlf", "false"],
            ["remote", "add", "origin", self.url],
            ["sparse-checkout", "set", "--no-cone", *(f"/{each}" for each in self.patterns)],
            ["fetch", "--quiet", "--depth=1", "--filter=blob:none", "origin", self.commit],
            ["checkout", "--quiet", self.commit],
        ):
            subprocess.run(
                ["git", "-C", folder, *command],
                # GitHub answers for a repository that is gone by asking for a password.
                env=os.environ | {"GIT_TERMINAL_PROMPT": "0"},
                check=True,
                capture_output=True,
                text=True,
            )


SOURCES = {
    "terminalbench": Source(
        "llm-as-a-verifier/llm-as-a-verifier",
        "115de305f23ed89bc42e86e010853c40059f3f7d",
        tuple(streams.TERMINALBENCH.values()),
        streams.terminalbench,
        "llm-as-a-verifier, MIT",
    ),
    "agentdojo": Source(
        "sequrity-ai/agentdojo",
        "7ee80b495601259176d0af7585cae17501fcc9a6",
        (
            *(streams.AGENTDOJO_RUNS.format(m, "*") for m in streams.AGENTDOJO_MODELS),
            streams.AGENTDOJO_TOOLS.format("*"),
        ),
        streams.agentdojo,
        "Debenedetti, Zhang, Balunovic, Beurer-Kellner, Fischer and Tramèr, MIT. "
        "A fork of ethz-spylab/agentdojo",
    ),
    "taubench": Source(
        "sierra-research/tau-bench",
        "59a200c6d575d595120f1cb70fea53cef0632f6b",
        (streams.TAUBENCH_RUNS, streams.TAUBENCH_TOOLS),
        streams.taubench,
        "Sierra, MIT",
    ),
    "tau2": Source(
        "sierra-research/tau2-bench",
        "59d0fb96f4292815e1f6463fb2f139ffef47dc7f",
        (streams.TAU2_RUNS.format("*"), streams.TAU2_TOOLS.format("*")),
        streams.tau2,
        "Sierra Research, MIT",
    ),
    "workbench": Source(
        "olly-styles/WorkBench",
        "42f1b6dc18986f47701ca83de2d63dd4f95c59a0",
        (streams.WORKBENCH_RUNS, streams.WORKBENCH_TOOLS),
        streams.workbench,
        "Mindsdb, MIT",
    ),
    "repairagent": Source(
        "sola-st/llm-agents-study",
        "e84f66f8d494e46ef336edfa137db25a629614fb",
        (streams.REPAIRAGENT_RUNS,),
        streams.repairagent,
        "Islem Bouzenia, MIT",
    ),
    "webdancer": Source(
        "Alibaba-NLP/DeepResearch",
        "f72f75d8c3eb842f2bbbab096a12206ff66e270f",
        (streams.WEBDANCER_RUNS,),
        streams.webdancer,
        "Alibaba-NLP, MIT",
    ),
    "fireact": Source(
        "anchen1011/FireAct",
        "94c6189f04b10fccae6bcd97a4632d6119266899",
        (streams.FIREACT_RUNS,),
        streams.fireact,
        "Baian Chen, MIT",
    ),
    "toolbench": Source(
        "THUNLP-MT/StableToolBench",
        "aa4ed9f4737ad98bd706663f01d63623c3427812",
        (tasks.TOOLBENCH_QUERIES,),
        tasks.toolbench,
        "The ToolBench authors (OpenBMB), filtered by the StableToolBench authors, Apache-2.0. "
        "ToolBench is meant for research and education",
    ),
    "alfworld": Source(
        "xingyaoww/mint-bench",
        "3f7f12c10bf763be1e6dbdeb42feb57624121f61",
        (f"{tasks.ALFWORLD_FOLDER}/{tasks.ALFWORLD_GAMES}",),
        tasks.alfworld,
        "Shridhar and others, MIT. MINT's copy of the games",
    ),
}
