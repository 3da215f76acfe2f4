"""W&B: logging a run, uploading offline ones, and a sweep's dashboard."""
