defaults:
  - exchange_choices  # exchange, island_size, sync_every and the other arguments of SVRGStrategy, with its defaults
  - _self_
  - data: digits
  - model: mlp
  - trainer: default
  - logger: wandb
  - optimizer: signsvrg_var2
  - experiment: null
  - preset: null
  - override hydra/job_logging: stdout

seed: 0
shard: false  # shard the model inside each island
local_checkpoints: false  # each host keeps its own folder, and hosts may leave and join
timeout_seconds: 1800  # how long a rank waits for the others

run_dir: null  # null: a folder in runs_dir that is named after the configuration
runs_dir: runs
sweep: ${oc.select:data.name,own}-${oc.select:model.name,own}  # the W&B group, and with -m the folder under sweeps/
write_report: false  # with -m: end by writing the report
lr_scale: 1  # multiplies optimizer.lr, so that one grid serves optimizers whose rates differ a hundredfold

loss: null  # cross_entropy, logistic, squared, poisson, or a function such as mine.huber; null: by the labels
l2: 0.0  # adds l2 / 2 times the weights' squared norm to the objective
l2_biases: false  # the penalty covers biases and norms too
fixed_batches: false  # the same batches in every epoch, so that a snapshot's stored gradients serve the steps

# The optimizer's config sets these four.
optimizer_name: ???
sets_own_step: false  # it takes no learning rate and no schedule
full_batch: false  # one step an epoch, on the whole training set's gradient
variance_reduction:
  enabled: false
  every_n_steps: null
  coefficient: null
  reference_batches: null
  estimator: snapshot  # or recursive
  diagnose_every: null  # steps between measurements of v's variance and of the true gradient

max_gradient_evaluations: null  # in place of a number of epochs: the run ends, and its schedule decays, by this cost
max_passes: null  # the same, in passes over the training data
objective: null  # the key of result.json that a job returns to a sweeper; null: val_accuracy for images, else val_loss

schedule:
  decay: cosine  # cosine, linear, constant or step
  warmup_steps: 0
  final_factor: 0.0  # the share of lr that the decay ends at
  milestones: [0.5, 0.75]  # step: the shares of the run at which lr is multiplied by step_factor
  step_factor: 0.1
decay_norms_and_biases: true  # false keeps weight decay off all vectors
vector_lr_scale: null  # multiplies the learning rate of norms and biases
compile: false  # run the network through torch.compile

checkpoint_every_n_steps: 1000  # and after every epoch
measure_every_n_epochs: 1  # loss and gradient norms over the training set; 0: only at the end
measure_samples: null  # take them over this many evenly spaced samples; null: all

# A run keeps its own files, so Hydra writes none.
hydra:
  callbacks:
    search_settings:
      _target_: signsvrg.bench.sweepers.SearchSettings
  help:
    template: |
      Trains one benchmark, or with -m a sweep of them. The same command resumes a run, or shows its result.

        python train.py optimizer=signsvrg_var2
        python train.py data=table data.root=mine.csv data.label=outcome model=linear l2=1e-4 optimizer=signsvrg_solver
        python train.py -m data=mnist data.download=true optimizer=adamw,eigensign lr_scale=0.3,1,3 seed=0,1,2

      Optimizers (optimizer=NAME):
      ${optimizer_list:}

      Groups (GROUP=NAME):
      ${group_list:}

      Settings (KEY=VALUE), which docs/configuration.md explains:
      $CONFIG
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: sweeps/${sweep}
    subdir: .
  job:
    chdir: false
