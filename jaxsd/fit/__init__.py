"""Fitting a model to measured motion, and the pieces for a fit of your own.

Tracks and speeds are measured (`data`, `statistics/`). Small suspensions (`ensemble`) of `Lively` cells (`life`) are
filmed (`camera`) and measured in the same way, which gives a `loss`. `optimise` descends it, and `intervals` and
`claims` make the `result`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
