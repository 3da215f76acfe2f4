"""`signsvrg-theory`: the claims of the paper, checked on the shipped optimizers."""
