"""The files through which tasks pass data, and how much of it a task holds at once."""
