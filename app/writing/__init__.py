"""Files that a user names, written by the command itself and not by a task."""
