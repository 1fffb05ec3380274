"""A real SQL agent on SmolLM2-1.7B-Instruct: its task success, cost and evidence."""
