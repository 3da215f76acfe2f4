"""`signsvrg-report`: a comparison of the runs of a sweep, which needs no account.

Start with `cli.py`. `comparison.py` reads the runs and chooses each method's settings. `tables.py`, `figures.py` and
`page.py` write the result out, and `workspace.py` builds the same comparison in W&B.
"""
