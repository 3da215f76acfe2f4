_target_: pinn.Points
count: 4096
batch_size: 128
