"""A copy of a raw dataset in which the diffusion series are the denoised and repaired ones."""
