"""Fitting λ to measured motion. `estimate.fit_swimmer` is the way in.

Tracks give the cell's own life (`cell/`), and λ and the sign of S₀ from how cells move their neighbours (`crowd/`);
`lively` joins the two. Data that shows no neighbours, such as a histogram, has a fit of its own (`plain/`).
"""
