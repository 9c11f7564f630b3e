"""One module per way of starting a cluster.

Each has `start(spec, cleanup)`, which returns a client once workers have joined. Whatever it
starts goes on the `cleanup` stack at once, so a start that fails halfway is undone too.
"""
