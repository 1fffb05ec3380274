"""From paths, open files, objects and LangSmith projects to records."""
