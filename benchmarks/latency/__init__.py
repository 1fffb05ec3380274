"""What marking costs, beside the unmarked agent."""
