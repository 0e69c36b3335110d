"""The dilute level: each body moves as it would alone, in the smoothed flow that all of them make on a grid."""
