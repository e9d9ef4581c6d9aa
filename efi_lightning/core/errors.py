"""The one error that users are meant to see."""


class InputError(ValueError):
    """Input that is refused. The message names the cause and, where there is one, the remedy."""


class NoDensity(InputError):
    """The equation is sound, but its rows' noise cannot be solved from their responses."""
