"""The tuned tree on the user's own paths, which replace the states' dynamics.

The first half of the paths fits the tree, and the policy is then valued on the second half.
"""
