"""The pages of the farm: its jobs, nodes and users."""
