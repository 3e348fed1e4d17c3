"""The default method: a nearest-neighbor Gaussian process with closed-form updates."""
