"""`signsvrg-check`: tries the kernels, the exchanges and the link of the machines that it runs on."""
