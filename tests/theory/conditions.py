"""What the catalogue's companions share: the search for a trial on which an equivalence fails."""

from hypothesis import Phase, find, settings

from crtfit.testing import assert_equivalent


def fails_somewhere(strategy, claim):
    """Find an example on which `claim` raises an AssertionError. There being none is a failure."""

    def fails(example):
        try:
            claim(example)
        except AssertionError:
            return True
        return False

    # `find` raises NoSuchExample if the claim survives. Shrinking would only cost time.
    assert fails(find(strategy, fails, settings=settings(phases=[Phase.generate])))


def part_somewhere(strategy, pair, **options):
    """Find an example on which the two fits of `pair` differ by far more than rounding."""
    fails_somewhere(strategy, lambda example: assert_equivalent(*pair(example), tolerance=1e-3, **options))
