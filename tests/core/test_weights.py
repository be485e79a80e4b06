"""A catalogue's weights follow its stars, and stay out of its columns."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.data import Catalogue


def test_weights_follow_the_stars_through_select_and_replace():
    plain = Catalogue(*np.arange(55.0).reshape(11, 5))
    assert plain.weight is None and plain.select([0, 1]).weight is None
    assert len(vars(plain)) == 11
    weighted = plain.with_weight(np.arange(5.0))
    chosen = replace(weighted, l=-plain.l).select([4, 1])
    assert chosen.weight.tolist() == [4, 1] and chosen.l.tolist() == [-4, -1]
    assert vars(weighted.with_weight(None)).keys() == vars(plain).keys()
