"""What runs on a worker: the tasks, and the store through which they pass data."""
