"""Local steps: islands train apart for a round, and then average how far they have moved.

That distance is an island's pseudo-gradient. Start with `rounds.py`, which has the whole method, and `outer_step.py`.
`driver.py` connects it to a training loop and saves it. The strategies call that driver, and so does `LocalSteps` in
`api.py`. The other files choose a round's length, correct for non-IID data, and follow changes to the model.
"""
