"""The sampling error of a share."""

import numpy as np

Z95 = 1.959963984540054


def wilson(count: np.ndarray, total: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's 95% score interval for a share."""
    centre = (count + Z95**2 / 2) / (total + Z95**2)
    half = Z95 * np.sqrt(count * (1 - count / total) + Z95**2 / 4) / (total + Z95**2)
    return np.where(count == 0, 0.0, centre - half), np.where(count == total, 1.0, centre + half)
