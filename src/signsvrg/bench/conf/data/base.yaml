name: ???
root: data
download: false
mirror: null  # a base URL to download from, in place of the official one
epochs: ???  # the default of trainer.max_epochs
batch_size: 128  # global: divided among the ranks
val_fraction: 0.05
test_fraction: 0.2  # only for data that has no test split of its own
augment: false  # random shifts and flips; the next three keys change them, or switch one on alone
shift: null  # the largest, in pixels; null: an eighth of the side with augment
shift_fill: null  # black or reflect; null: black
flip: null  # random, alternating (from one epoch to the next) or none; null: random with augment
label_smoothing: null  # the share of each label that is spread over all classes
test_time_augmentation: false  # also report test_accuracy_tta
partition: iid  # iid, by_label or dirichlet
dirichlet_alpha: 0.5
image_size: null  # imagefolder: a side or [height, width]; null: the commonest size, at most 224
csv: null  # arguments of pandas.read_csv for CSV files, such as {sep: ";", encoding: utf-16}
memory_limit_gb: 2  # above this, an image folder streams from disk, and a LIBSVM table stays sparse
workers: 2  # for each rank, when streaming
on_device: false  # hold the training data on the GPU
