"""A device for tests: a real GPU if there is one, else a stand-in. `install` changes its process for good."""
