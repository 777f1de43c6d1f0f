"""A dataset's steps, each a list of tasks."""
