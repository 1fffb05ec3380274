"""Marking a model on a vLLM server.

`backbone` finds the server, and `route` sends a step to the exact way or to sampled drafts. The
exact way is `step`: `tap` hears the draft's tokens, `families` finds the call among them, `names`
scores the tools, and `writer` has the model write other calls.
"""
