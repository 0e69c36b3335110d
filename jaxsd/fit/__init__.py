"""Fitting a model to measured motion, and the pieces for a fit of your own.

Tracks and speeds are measured (`data`, `statistics/`). Small suspensions (`ensemble`) of `Lively` cells (`life`) are
filmed (`camera`) and measured in the same way. `optimise` brings the two together by the slopes of a `survey`, and
`intervals` and `claims` make the `result`. `loss` has the same misfit for a descent of your own.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
