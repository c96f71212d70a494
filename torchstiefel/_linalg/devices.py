"""Which devices are present, and which types and operations they support."""

import torch


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    return device.type != "mps"


def has_linear_algebra(device: torch.device) -> bool:
    """Whether factorisations and CSR products can run there. If not, the CPU does them.

    MPS has no CSR. By version, its factorisations are missing, refuse complex numbers, loop over
    the batch or crash on a large one.
    """
    return device.type != "mps"


def present() -> list[torch.device]:
    """The CPU, and each device of the accelerator that this build of torch finds."""
    kind = torch.accelerator.current_accelerator(check_available=True)
    count = 0 if kind is None else torch.accelerator.device_count()
    return [
        torch.device("cpu"),
        *(torch.device(kind.type, index) for index in range(count) if kind),
    ]


def wait() -> None:
    """Block until every accelerator has finished the work that is queued on it."""
    for device in present()[1:]:
        torch.accelerator.synchronize(device)
