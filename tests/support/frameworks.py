"""Stand-ins for the arrays of JAX and PyTorch, which the tests do not install."""

import numpy as np


class DeviceArray:
    """No ndarray and no `numbers.Number`; leaves arithmetic with an unknown type to that type."""

    def __init__(self, values, requires_grad=False):
        self._values, self.requires_grad = np.array(values), requires_grad
        self.shape, self.item = self._values.shape, self._values.item

    def __array__(self, dtype=None, copy=None):
        return self._values.copy()


class Tracer(DeviceArray):
    __module__ = "jax._src.core"


class Tensor(DeviceArray):
    __module__ = "torch"
