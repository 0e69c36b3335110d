"""One stroke of a bacterium in SoftMobility, for `shapes_speed`, which runs this in SoftMobility's own environment.

The first line of input has the beads. Every line is answered with how far the stroke has taken the head.
"""

import json
import math
import sys

import jax

jax.config.update("jax_enable_x64", True)

from softmobility import FlowBodyRollout, SoftBody, no_flow  # noqa: E402

if __name__ == "__main__":
    body = json.loads(sys.stdin.readline())
    angle = f"({-2 * math.pi} * time)"
    lines = ["spheres:", f"  - radius: {body['radius'][0]}", "    position: [0, 0, 0]"]
    for (x, y, z), radius in zip(body["position"][1:], body["radius"][1:], strict=True):
        turned = f'"({y}) * cos{angle} - ({z}) * sin{angle}", "({y}) * sin{angle} + ({z}) * cos{angle}"'
        lines += [f"  - radius: {radius}", f"    position: [{x}, {turned}]", f'    orientation: ["{angle}", 0, 0]']
    swimmer = FlowBodyRollout(SoftBody("\n".join(lines), verbose=False), no_flow())
    stroke = jax.jit(lambda dt: swimmer.rollout(dt, body["steps"])[0][-1, 0])
    while True:
        print(f"{float(stroke(1 / body['steps'])):.4f}", flush=True)
        if not sys.stdin.readline():
            break
