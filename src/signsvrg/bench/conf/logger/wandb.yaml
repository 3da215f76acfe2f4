# W&B beside metrics.csv.
wandb:
  project: signsvrg
  entity: null
  mode: auto  # auto: online when logged in, else offline. Or online, offline.
