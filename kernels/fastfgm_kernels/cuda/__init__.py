"""The CUDA back end. `device` finds a GPU, and `backend` launches the kernels of the .cu files."""
