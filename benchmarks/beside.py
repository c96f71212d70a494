"""`python -m benchmarks.beside OTHER` times well-scaled batches beside another checkout of ours.

OTHER needs its kernel built in place. Each checkout runs in a process of its own, and the two take
turns at every call, so that noise strikes both alike.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path

SHAPES = [(8192, 8, 3), (4096, 16, 4), (256, 64, 8)]
JOBS = ["`solve_qpsm`", "With backward", "`olsr`", "With backward"]
# The median of this many ratios moves by a few percent between runs.
TURNS = 15
# One problem is solved this often in a turn.
REPEATS = 30


def serve(root: str, pipe: Connection) -> None:
    sys.path.insert(0, root)
    import torch

    import torchstiefel as ts
    from torchstiefel._backends.cpu import library

    in_kernel, run = [0.0], library.run

    def timed(*arguments, **options) -> None:
        start = time.perf_counter()
        run(*arguments, **options)
        in_kernel[0] += time.perf_counter() - start

    library.run, made = timed, None
    for case, job, kernel, is_host in iter(pipe.recv, None):
        if case != made:
            (count, m, k), dtype, made = case[0], getattr(torch, case[1]), case
            torch.manual_seed(0)
            X, Y = (torch.randn(count, 2 * m, columns, dtype=dtype) for columns in (m, k))
            calls, G = (
                [(ts.solve_qpsm, X.mT @ X, X.mT @ Y), (ts.olsr, X, Y)],
                torch.randn_like(X.mT @ Y),
            )
        solve, *data = calls[job // 2]
        data = [Z.detach().requires_grad_(job % 2 == 1) for Z in data]
        start, in_kernel[0], repeats = time.perf_counter(), 0.0, REPEATS if count == 1 else 1
        with ts.use_kernel(kernel):
            for _ in range(repeats):
                W = solve(*data).W
                if W.requires_grad:
                    torch.autograd.grad(W, data, G)
        pipe.send(time.perf_counter() - start - is_host * in_kernel[0])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.beside", description=__doc__)
    parser.add_argument("other", help="the root of the other checkout")
    parser.add_argument(
        "--no-kernel", action="store_true", help="an eighth of each batch, in PyTorch"
    )
    parser.add_argument("--host", action="store_true", help="leave out the time in the kernel")
    given, context, pipes = parser.parse_args(), multiprocessing.get_context("spawn"), []
    for root in (Path(__file__).parents[1], Path(given.other)):
        mine, theirs = context.Pipe()
        context.Process(target=serve, args=(str(root.resolve()), theirs), daemon=True).start()
        pipes.append(mine)

    def ratio(*request: object) -> float:
        seconds = []
        for pipe in pipes:
            time.sleep(0.02)  # idle threads spin for a while
            pipe.send((*request, not given.no_kernel, given.host))
            seconds.append(pipe.recv())
        return seconds[0] / seconds[1]

    def row(shape: tuple[int, int, int], dtype: str) -> list[str]:
        count, m, k = shape
        case = (count // (8 if given.no_kernel else 1), m, k), dtype
        medians = (statistics.median(ratio(case, job) for _ in range(TURNS)) for job in range(4))
        return [f"{case[0][0]}×({m}×{k})", dtype, *(f"{value:.2f}" for value in medians)]

    # Only now, as the other process must not find this checkout's package imported.
    from benchmarks.timing import print_table

    shapes = [(1, 8, 3), SHAPES[0]] if given.host else SHAPES
    rows = (row(shape, dtype) for dtype in ("float64", "float32") for shape in shapes)
    print_table("This checkout's time over the other's", ["Batch", "Type", *JOBS], rows)
    for pipe in pipes:
        pipe.send(None)


if __name__ == "__main__":
    main()
