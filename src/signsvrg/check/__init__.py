"""`signsvrg-check`, which tries the library on a machine before anyone trains there. Start with `command.py`."""
