"""The CUDA back end: kernels/ compiled at run time by NVRTC, and launched through the driver.

- backend.py chooses the jobs to accept, and the program to compile for each shape.
- kernel.py takes a program through compilation, loading and checking to its launches.
- self_check.py compares a new kernel's answers with the CPU's.
- compiler.py, nvrtc.py and background.py compile programs, and cache.py keeps them on disk.
- driver.py wraps the CUDA driver API.
"""
