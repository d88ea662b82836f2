"""Models and kernels: the only layer that knows GPyTorch's habits."""
