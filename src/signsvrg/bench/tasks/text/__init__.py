"""Language modelling on the bytes of text files.

Start with `task.py`, which cuts the files into windows. `networks.py` has the GPT.
"""
