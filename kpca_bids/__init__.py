"""Kernel PCA denoising for diffusion MRI."""

__version__ = "0.3.0"
