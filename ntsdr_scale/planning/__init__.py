"""The memory and time of a job, and its cut into tasks."""
