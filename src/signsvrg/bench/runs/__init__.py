"""What a run keeps on disk, and what makes two configurations the same run."""
