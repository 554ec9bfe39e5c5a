"""The CPU back end. `backend` hands out the work, and the other files hold Numba kernels."""
