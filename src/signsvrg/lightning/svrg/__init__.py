"""The callback that takes snapshots, and its parts."""
