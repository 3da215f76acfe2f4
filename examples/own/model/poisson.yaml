_target_: pinn.Poisson
width: 32
