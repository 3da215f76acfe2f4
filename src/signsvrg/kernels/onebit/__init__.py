"""The one-bit codec: a sign for each coordinate, and an amplitude from its row and its column."""
