"""The steps of `scheduler/pipeline.py`. Each module plans the tasks of its namesake in `nodes/tasks/`."""
