"""What a call costs a GPU in launches and waits, and where those launches go."""

import threading
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchstiefel as ts
from tests.cuda import stand_in
from tests.problems import F64, close, gaussian, normal
from tests.test_devices import WAITS
from torchstiefel._backends.cuda import driver
from torchstiefel._polar import choice
from torchstiefel._solvers import auto, host

FREE = {
    "empty",
    "new_empty",
    "empty_like",
    "detach",
    "_unsafe_view",
    "promote_types",
    "_local_scalar_dense",
}


class Costs(TorchDispatchMode):
    """Every operator that is no view and no allocation counts as a launch, like each kernel."""

    def __init__(self):
        super().__init__()
        self.operators, self.is_counting = Counter(), True

    def __enter__(self):
        self._before = stand_in.record().launches
        return super().__enter__()

    def __exit__(self, *error):
        self.kernels = stand_in.record().launches - self._before
        self.waits = sum(count for name, count in self.operators.items() if name in WAITS)
        self.launches = self.kernels + sum(self.operators[x] for x in self.operators.keys() - FREE)
        return super().__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        # The mode is off inside our own operators, so their kernels are also called directly.
        if self.is_counting and not function.is_view and function.namespace == "aten":
            self.operators[function.overloadpacket.__name__] += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_the_headline_batch(patch, dtype):
    A, B = gaussian(8192, 8, 3, dtype=dtype)
    ts.solve_qpsm(A[:100], B[:100])  # compiles and checks
    with Costs() as costs:
        result = ts.solve_qpsm(A, B)
    assert result.converged.all() and result.path == "fused"
    # The search, and Newton's method for the items that it leaves in doubt.
    assert costs.kernels == 2 and costs.launches <= 12 and costs.waits <= 2


@pytest.mark.parametrize(("shape", "rotation"), [((3, 3), True), ((64, 16), False)])
def test_a_projection_and_its_derivative_take_one_launch_each(patch, shape, rotation):
    M = torch.randn(5, *shape)
    M[1], M[2, 0, 0] = 0, torch.nan
    ts.project(M)
    with Costs() as forward:
        factors = choice.factorise(M, rotation)
    with Costs() as backward:
        choice.first_derivative(factors, M)
    leaf = M.requires_grad_()
    with Costs() as around:
        torch.autograd.grad(ts.project(leaf, rotation=rotation), leaf, factors[0])
    assert [(c.launches, c.waits) for c in (forward, backward, around)] == [(1, 0), (1, 0), (2, 0)]


def test_a_shared_matrix_is_not_copied(patch):
    A, B, jobs, launch = gaussian(5, 2)[0], normal(2, 20, 5, 2), [], driver.Device.launch
    patch.setattr(driver.Device, "launch", lambda *args: jobs.append(args[4]) or launch(*args))
    for shared in (A, A.expand(2, 20, 5, 5), torch.stack([A, -A])[:, None]):
        ts.solve_qpsm(shared, B)
        searches = [job for job in jobs if type(job).__name__ == "DescendJob"]
        assert shared.data_ptr() == searches[-1].A


def test_a_few_slow_items_are_finished_on_the_cpu(patch):
    A, B = gaussian(40, 5, 2)
    ts.solve_qpsm(A, B)
    A[:3, 0, 0] *= 1e12
    patch.setattr(ts._backends.cpu.library, "lanes", lambda: 0)  # so nothing fused can mend them
    descend, sizes = auto.Auto.descend, []

    def uncounted(method, task):
        if host.is_remote(method.problem.B):
            return descend(method, task)
        sizes.append(len(task.items))
        costs.is_counting = False
        try:
            return descend(method, task)
        finally:
            costs.is_counting = True

    patch.setattr(auto.Auto, "descend", uncounted)
    with Costs() as costs:
        result = ts.solve_qpsm(A, B)
    assert result.converged.all() and sizes and max(sizes) <= 3
    assert costs.launches < 200


def test_the_pytorch_path_leaves_its_last_items_to_the_cpu(patch):
    A, B = gaussian(200, 5, 2)
    patch.setattr(host, "HOST_WORK", 0)
    with ts.use_kernel(False):
        expected = ts.solve_qpsm(A, B)
        patch.setattr(host, "HOST_WORK", 50 * host.step_work(5, 2))
        moved, move = [], host.on_host
        patch.setattr(host, "on_host", lambda p, items: moved.append(len(items)) or move(p, items))
        found = ts.solve_qpsm(A, B)
    assert len(moved) == 2 and max(moved) <= 50  # the tail of the descent, and then the restarts
    close(found.W, expected.W, 1e-6)
    assert abs(found.iterations.sum() / expected.iterations.sum() - 1) < 0.2


def test_launches_go_to_the_tensors_device_and_the_threads_stream(patch):
    M, seen = torch.randn(5, 3, 3), []
    expected = ts.project(M)
    patch.setattr(driver, "ordinal", lambda tensor: 1)
    patch.setattr(driver, "current_stream", lambda ordinal: 4096 + ordinal)

    def work():  # a new thread has no context
        seen.append((ts.project(M), stand_in.library().context_depth()))

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert torch.equal(seen[0][0], expected) and seen[0][1] == 0
    assert (stand_in.record().device, stand_in.record().stream) == (1, 4097)


def test_the_stand_in_refuses_what_a_driver_would(patch):
    launches, launch = [], driver.Device.launch
    patch.setattr(driver.Device, "launch", lambda *args: launches.append(args) or launch(*args))
    ts.project(torch.randn(5, 3, 3))
    device, function, _, shared, *arguments = launches[-1]
    for blocks, size in ((0, shared), (2**31, shared), (1, device.shared_bytes + 1)):
        with pytest.raises(driver.CudaError, match="INVALID_VALUE"):
            launch(device, function, blocks, size, *arguments)
    with pytest.raises(driver.CudaError, match="INVALID_HANDLE"):
        launch(driver.device(1), function, 1, shared, *arguments)
