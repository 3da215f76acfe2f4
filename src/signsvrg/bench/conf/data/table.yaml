defaults: [base, _self_]

name: ${table_name:${.root}}
reader: table
root: null  # a LIBSVM or CSV file, which may be compressed; null: the embedded breast-cancer table
test_file: null
label: null  # CSV: the column that holds the labels
labels: null  # classes or numbers; null: by the loss and the labels
normalize: null  # none, columns (standardized) or rows (unit length); null: none for LIBSVM, and otherwise columns
epochs: 100
batch_size: 32
val_fraction: 0.1
