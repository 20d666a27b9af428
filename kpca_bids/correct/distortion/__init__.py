"""Susceptibility distortion: the field that two opposite phase encodings reveal."""
