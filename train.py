"""Trains one benchmark, or with -m a sweep of them: python train.py optimizer=signsvrg_var2"""

from signsvrg.bench.cli import main

if __name__ == "__main__":
    main()
