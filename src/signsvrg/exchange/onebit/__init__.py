"""An all-reduce in one or two bits each way. It is ours, and not the paper's algorithm."""
