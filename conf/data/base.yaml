name: ???
root: data
download: false
mirror: null  # a base URL to download from, in place of the official one
epochs: ???  # the default of trainer.max_epochs
batch_size: 128  # global: divided among the ranks
val_fraction: 0.05
test_fraction: 0.2  # only for data that has no test split of its own
augment: false  # random crop and horizontal flip
partition: iid  # iid, by_label or dirichlet
dirichlet_alpha: 0.5
image_size: null  # imagefolder: a side or [height, width]; null: the commonest size, at most 224
memory_limit_gb: 2  # imagefolder: stream from disk above this
workers: 2  # for each rank, when streaming
