# Only metrics.csv.
wandb: null
