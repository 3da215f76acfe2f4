"""The Hydra configs. A wheel holds them as `signsvrg.conf`."""
