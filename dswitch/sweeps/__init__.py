"""Many solves of one problem, with some of its keys varied, gathered into one table.

| Module | Job |
|---|---|
| `sweep` | The public function, and its store |
| `axes` | The keys that are varied, their values and their labels |
| `cases` | Each combination of values, as a problem |
| `dispatch` | Which cases run whole in a task, and which are spread over the cluster |
| `batches` | Solving a few cases within one task |
| `table` | The answers so far, and the dataset that they become |
"""
