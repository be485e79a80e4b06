"""`paper` and `direct`: the spherical Jeans equation with B-splines, over one compiled kernel."""
