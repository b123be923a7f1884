"""XLA's persistent cache of compiled programs."""


def repair(message: str) -> bool:
    """Whether an error came from the cache and has been dealt with, so that a retry may work."""
    return False
