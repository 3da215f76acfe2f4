"""`python -m signsvrg.check`, for a checkout that is not installed."""

from signsvrg.check.command import main

main()
