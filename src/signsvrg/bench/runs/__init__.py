"""What a run keeps on disk, and what makes two configurations the same run.

Start with `folder.py`, which has a run's files, and `identity.py`, which names the folder after the configuration.
"""
