"""Numerical tools that know nothing of switching."""

import numpy as np

# glibc gives freed arrays back to the system, and fresh pages cost more than the arithmetic on them. It stops
# doing so for sizes below the largest that it has seen freed, up to 32 MB. This shows it one, untouched.
np.empty(2**22 - 2**13)
