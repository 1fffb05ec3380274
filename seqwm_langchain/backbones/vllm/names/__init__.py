"""Each tool's probability where a draft wrote its name, asking only for what can matter."""
