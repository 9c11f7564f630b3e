"""A fine lattice whose continuation value is kept on a coarse one.

The switch puts kinks into the value v, so it needs every point. But the continuation value C has been
smoothed by one step's Gaussian, and a point in each deviation or so describes it. With P the
interpolation from the coarse points to the fine, and R its transpose over the points in a coarse cell:

    C(k) = profit + E u(k + 1)      on the coarse lattice
    v(k) = switch(P C(k))           on the fine lattice, a tile at a time
    u(k) = R v(k)                   on the coarse lattice

R keeps the sum of v against any function that P interpolates well, and the step's density is one. So only
coarse values are ever sent, checkpointed, or kept for the policy tools.

`ratios.py` says when this is used, `transfer.py` has P and R, `tiles.py` the fine work, `runners.py` the
steps of the induction, and `layout.py` their sizes.
"""
