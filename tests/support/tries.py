"""How many examples a property test tries."""

from hypothesis import settings


def tries(usual):
    """`make quick` loads a profile with fewer, and this number shrinks in step."""
    return usual * settings().max_examples // settings.get_profile("repeatable").max_examples
