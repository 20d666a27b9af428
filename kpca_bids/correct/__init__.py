"""Corrections of a series: motion, distortion and ringing, and the one resampling that applies them."""
