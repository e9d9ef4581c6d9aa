"""An element-wise function as a graph, from which its derivatives and its root become short lists of operations.

On tables of ordinary size autograd spends most of its time on bookkeeping, and on terms that are known to be zero.
"""
