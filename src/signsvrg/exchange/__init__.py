"""What ranks send each other, and how many bits that takes."""
