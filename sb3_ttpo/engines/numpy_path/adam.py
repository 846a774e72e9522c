"""Gradient clipping and Adam on the flat vector. The moments are the torch optimiser's own state."""

import math

import numpy as np
import torch as th

from sb3_ttpo.engines.numpy_path.network import FlatParameters, tensor_view

# A moment that only decays (a dead ReLU, a constant input) would turn denormal, which slows many CPUs badly.
_NEGLIGIBLE = 1e-25


class FlatAdam:
    """Steps between ``take_over`` and ``hand_back``. Outside them the torch optimiser may step, load or be replaced."""

    def __init__(self, flat: FlatParameters):
        self._flat = flat
        self._first, self._second, self._scratch = (np.zeros_like(flat.values) for _ in range(3))
        self._views = [
            (
                parameter,
                *(tensor_view(vector, place, parameter) for vector in (self._first, self._second, flat.gradient)),
            )
            for parameter, place in flat.places
        ]
        self._steps = 0

    def take_over(self, optimizer: th.optim.Optimizer) -> None:
        """Read the optimiser's settings, and make its moments views of our vectors if they aren't yet."""
        group = optimizer.param_groups[0]
        self._learning_rate, self._eps = float(group["lr"]), float(group["eps"])
        self._beta1, self._beta2 = map(float, group["betas"])
        for parameter, first, second, _ in self._views:
            state = optimizer.state[parameter]
            state.setdefault("step", th.tensor(0.0))
            for name, view in (("exp_avg", first), ("exp_avg_sq", second)):
                if name not in state:
                    state[name] = view.zero_()
                elif state[name].data_ptr() != view.data_ptr():
                    state[name] = view.copy_(state[name])
        self._steps = int(state["step"])

    def hand_back(self, optimizer: th.optim.Optimizer) -> None:
        """Leave the step counts and ``.grad`` as torch would."""
        for parameter, _, _, gradient in self._views:
            optimizer.state[parameter]["step"].fill_(self._steps)
            parameter.grad = gradient
        self._first[np.abs(self._first) < _NEGLIGIBLE] = 0

    def step(self, max_grad_norm: float) -> None:
        gradient, first, second, scratch = self._flat.gradient, self._first, self._second, self._scratch
        norm = math.sqrt(gradient.dot(gradient))
        if not math.isfinite(norm):
            raise ValueError(
                f"The gradient's norm is {norm}, so this step was not taken. Lower learning_rate, or scale down large "
                "observations and rewards with VecNormalize."
            )
        if (shrink := max_grad_norm / (norm + 1e-6)) < 1:
            gradient *= shrink
        self._steps += 1
        first *= self._beta1
        first += np.multiply(gradient, 1 - self._beta1, out=scratch)
        second *= self._beta2
        np.square(gradient, out=scratch)
        scratch *= 1 - self._beta2
        second += scratch

        # Both bias corrections are folded into scalars, which saves a pass over the vector.
        correction = math.sqrt(1 - self._beta2**self._steps)
        np.sqrt(second, out=scratch)
        scratch += self._eps * correction
        np.divide(first, scratch, out=scratch)
        scratch *= self._learning_rate * correction / (1 - self._beta1**self._steps)
        self._flat.values -= scratch
