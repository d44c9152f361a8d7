import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers use the cores already

import matplotlib.pyplot as plt
import numpy as np
import pytest

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def hump():
    """Whole numbers, so that every dtype holds them exactly. The free fit goes negative."""
    x = np.arange(40.0)
    return x, np.round(100 * np.exp(-(((x - 17) / 3) ** 2))) + x % 3 // 2
