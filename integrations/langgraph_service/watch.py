"""Add logs to a running test of whose mark they carry. Run it as often as you like."""

import sys
from pathlib import Path

from seqwm_langchain import Key, Monitor

STATE = Path("monitor.state")

key = Key.from_env()
if STATE.exists():
    monitor = Monitor.load(STATE, key)
else:
    monitor = Monitor(key, among=Path("labels.txt").read_text().split(), alpha=1e-3)
monitor.update(sys.argv[1:]).save(STATE)
print(f"{monitor.calls} calls so far. Detected: {[match.name for match in monitor.matches]}")
