"""`signsvrg-report`: a comparison of the runs of a sweep, with no account."""
