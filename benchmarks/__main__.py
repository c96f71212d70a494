"""`python -m benchmarks [NAME ...]` prints the tables of docs/benchmarks.md."""

import argparse
import importlib

import torch

from torchstiefel import _backends

NAMES = [
    "batches", "whole_job", "single", "real_data", "optimality", "planted", "projection", "scale",
    "graphs", "alignment", "free_scale", "training", "generalized", "cliffs", "false_proofs",
    "accuracy",
]  # fmt: skip

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    print(*_backends.describe(), "", sep="\n")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()
