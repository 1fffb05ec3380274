"""What a run's config settles: whether it is marked, and with whose key."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from seqwm_langchain.agents.recorder import Recorder
from seqwm_langchain.core.errors import InputError, MarkingError
from seqwm_langchain.core.key import Key, checked_beacon
from seqwm_langchain.core.reasons import Reason
from seqwm_langchain.core.secrecy import redacted

SWITCH = "seqwm"
"""Run metadata: `False` turns marking off."""
Label = Callable[[Any], str | None] | str
_ON, _OFF = ("true", "1", "yes", "on"), ("false", "0", "no", "off")
_KEPT_KEYS = 4096


@dataclass(frozen=True, slots=True)
class Run:
    """One run, as its config describes it.

    Attributes:
        key: The key that marks it.
        fingerprint: That key's, unless the run has none.
        skipped: Why none of its steps is marked.
    """

    key: Key
    fingerprint: str | None
    skipped: str | None = None
    label: str | None = None
    node: str | None = None
    thread: str | None = None


class Runs:
    """Reads configs. See `Watermark` for the settings."""

    def __init__(
        self, root: Key, recorder: Recorder, label: Label | None, beacon: str | None, share: float
    ) -> None:
        mixed = None if beacon is None else checked_beacon(beacon)

        @lru_cache(_KEPT_KEYS)
        def key_of(name: str | None) -> tuple[Key, str]:
            key = root if name is None else root.derive(name)
            key = key.derive(mixed) if mixed else key
            return key, key.fingerprint

        if isinstance(label, str):
            key_of(label)
        elif label is not None and not callable(label):
            raise InputError(
                "`label` must be a function from a run's config to its label, such as "
                "lambda config: config['configurable'].get('tenant')."
            )
        self._key_of, self._recorder, self._label, self._share = key_of, recorder, label, share

    def of(self, config: Mapping[str, Any]) -> Run:
        """The run that has this config."""
        metadata, configurable = (config.get(name) or {} for name in ("metadata", "configurable"))
        label, skipped = self._labelled(config)
        key, fingerprint = self._key_of(label)
        thread = configurable.get("thread_id", metadata.get("thread_id"))
        node, enabled = metadata.get("langgraph_node"), self._enabled(metadata, configurable)
        return Run(
            key,
            None if skipped else fingerprint,
            skipped if enabled else Reason.DISABLED,
            label,
            None if node is None else str(node),
            None if thread is None else str(thread),
        )

    def skipped(self, run: Run, request: str) -> str | None:
        """Why the conversation that began with `request` is not marked in `run`."""
        if run.skipped or self._share == 1:
            return run.skipped
        # A hash needs no state, so every process and every turn of a conversation agree.
        name = f"seqwm/1/share {run.label} {run.thread or request}"
        lot = hashlib.sha256(name.encode("utf-8", "surrogatepass")).digest()
        return None if int.from_bytes(lot[:8]) < self._share * 2**64 else Reason.NOT_IN_SHARE

    def _labelled(self, config: Mapping[str, Any]) -> tuple[str | None, str | None]:
        if not callable(self._label):
            return self._label, None
        try:
            label = self._label({"configurable": {}, "metadata": {}, **config})
            self._key_of(label)
        except Exception as error:
            cause = redacted(f"{type(error).__name__}: {error}"[:300])
            advice = "It must return a string, or None to leave a run unmarked."
            fault = MarkingError(f"`label` failed with {cause!r}. {advice}", Reason.BAD_LABEL)
        else:
            return label, Reason.NO_LABEL if label is None else None
        self._recorder.fault(fault)
        return None, Reason.BAD_LABEL

    def _enabled(self, metadata: Mapping[str, Any], configurable: Mapping[str, Any]) -> bool:
        value = metadata.get(SWITCH, configurable.get(SWITCH))
        word = str(value).strip().lower().removesuffix(".0")
        if value is not None and word not in _ON + _OFF:
            self._recorder.warn(
                "switch",
                f'A run has "{SWITCH}": {redacted(repr(value))[:80]}, which is neither True nor '
                "False. Such runs are left unmarked.",
            )
        return value is None or word in _ON
