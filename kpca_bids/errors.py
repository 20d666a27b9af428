"""The error that users see as a sentence, without a traceback."""


class InputError(ValueError):
    """The call or its input was refused. The message names the file, the cause and the remedy."""
