"""The matrix-free solver, whose step costs about n log n.

`equations` states what it solves. `channels` splits each close pair's lubrication into small blocks, which precondition
the solve. `network` stands in for the whole fluid while contact forces are sought, and `self_mobility`
estimates the diagonal blocks that the paper's swimmer needs.
"""
