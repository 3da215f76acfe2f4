"""Reads image data sets, splits them, and deals them out to ranks."""
