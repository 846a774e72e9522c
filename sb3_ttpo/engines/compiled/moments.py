"""A torch optimiser as the kernels see it. Its moments become views of two vectors, so it can also step by itself."""

from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.sb2_compat.rmsprop_tf_like import RMSpropTFLike

from sb3_ttpo.engines.compiled import layout
from sb3_ttpo.engines.compiled.network import Network, aligned_zeros, views_of

OPTIMIZERS: dict[type, int] = {
    th.optim.Adam: layout.ADAM,
    th.optim.AdamW: layout.ADAM_W,
    th.optim.RMSprop: layout.RMS_PROP,
    RMSpropTFLike: layout.RMS_PROP_TF,
}


class Optimizer(NamedTuple):
    kind: int
    learning_rate: float
    beta1: float
    beta2: float
    eps: float
    weight_decay: float
    steps: int
    """Taken so far."""
    first: np.ndarray
    second: np.ndarray


class Moments:
    """Between `hand_back` and `take_over`, the torch optimiser may step, load or be replaced."""

    def __init__(self, network: Network):
        self._parameters = parameters = network.torch_parameters
        self._vectors = aligned_zeros(len(network.model.parameters)), aligned_zeros(len(network.model.parameters))
        self._firsts, self._seconds = (views_of(vector, parameters) for vector in self._vectors)
        self._gradients = views_of(network.model.gradient, parameters)

    def take_over(self, optimizer: Any) -> Optimizer:
        group, kind = optimizer.param_groups[0], OPTIMIZERS[type(optimizer)]
        is_adam, is_tf_like = kind in (layout.ADAM, layout.ADAM_W), kind == layout.RMS_PROP_TF
        moments = {"exp_avg": self._firsts, "exp_avg_sq": self._seconds} if is_adam else {"square_avg": self._seconds}
        for number, parameter in enumerate(self._parameters):
            state = optimizer.state[parameter]
            if "step" not in state:
                state["step"] = 0 if is_tf_like else th.tensor(0.0)
            for name, views in moments.items():
                if name not in state:
                    state[name] = views[number].fill_(float(is_tf_like))
                elif state[name].data_ptr() != views[number].data_ptr():
                    state[name] = views[number].copy_(state[name])
        if is_adam:
            kind = layout.ADAM_W if group.get("decoupled_weight_decay", kind == layout.ADAM_W) else layout.ADAM
        beta1, beta2 = map(float, group["betas"] if is_adam else (0, group["alpha"]))
        rate, eps, decay = (float(group[name]) for name in ("lr", "eps", "weight_decay"))
        return Optimizer(kind, rate, beta1, beta2, eps, decay, int(state["step"]), *self._vectors)

    def hand_back(self, optimizer: Any, steps: int) -> None:
        """Leave the step counts and ``.grad`` as torch would."""
        for parameter, gradient in zip(self._parameters, self._gradients, strict=True):
            state = optimizer.state[parameter]
            state["step"] = steps if isinstance(state["step"], int) else state["step"].fill_(steps)
            if parameter.grad is not gradient:
                parameter.grad = gradient
