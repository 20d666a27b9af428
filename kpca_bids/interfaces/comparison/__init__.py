"""The interfaces of ``--compare``."""
