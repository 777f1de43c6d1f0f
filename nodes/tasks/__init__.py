"""The functions that run on a worker. Each module has the tasks that its namesake in `scheduler/steps/` plans."""
