"""Keeps a fit from changing the program that calls it."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def isolated() -> Iterator[None]:
    """Put back the random states, the thread count and the environment, which our dependencies may change."""
    environment = dict(os.environ)
    python_state = random.getstate()
    import numpy as np
    import torch

    numpy_state, threads = np.random.get_state(), torch.get_num_threads()
    deterministic = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        # Pilots and Jacobians need gradients even when the caller has turned them off.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        if torch.are_deterministic_algorithms_enabled() != deterministic[0]:  # A Trainer argument sets it.
            torch.use_deterministic_algorithms(deterministic[0], warn_only=deterministic[1])
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in environment.items() if os.environ.get(name) != value})
