"""What can be trained. A task brings its data, the arguments of its networks, and its loss."""
