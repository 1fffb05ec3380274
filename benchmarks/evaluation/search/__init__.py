"""A task for a served model in which the arguments matter, and the model's recorded answers."""
