"""The paper's inference with inducing points. Only this package imports TensorFlow."""
