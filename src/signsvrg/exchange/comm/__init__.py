"""Who talks to whom, and the count of bits."""
