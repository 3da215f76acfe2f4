"""The fused sign-noise step: one interface, three backends."""
