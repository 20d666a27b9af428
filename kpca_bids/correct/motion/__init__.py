"""Head motion and eddy-current distortion."""
