"""A large lattice, stepped by a team of workers (`runtime/team.py`).

Each member keeps one box of the lattice through a whole stretch of steps. Before each pass of the
expectation it swaps with its neighbours the halo that this one pass reads, so no value is computed twice
and the scheduler takes no part in a step. Its threads share each pass, and then the tiles of the switch.

`partition.py` has the boxes and the swaps, `expectation.py` the passes, `member.py` one member's
induction, and `planning.py` the choice of boxes.
"""
