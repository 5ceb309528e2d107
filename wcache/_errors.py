"""Errors whose message is written for the user."""


class InputError(ValueError):
    """A file or option that cannot be used. The command prints it without a traceback."""


class ModelError(InputError):
    """A model file that is damaged, foreign, or from a newer release."""
