"""The geometric distribution and the random walk under WebPPL's MCMC."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

GEOMETRIC = "var model = function() { return flip(0.2) ? 1 : 1 + model() };"
RANDOM_WALK = """
var walk = function(position, distance) {
  if (position <= 0 || distance >= 10) { return distance }
  var step = uniform(-1, 1);
  return walk(position + step, distance + Math.abs(step));
};
var model = function() {
  var start = uniform(0, 3);
  observe(Gaussian({mu: walk(start, 0), sigma: 0.1}), 1.1);
  return start;
};
"""
LOOP = """
var loop = function() {
  var posterior = Infer({method: 'MCMC', samples: 50000, burn: 2000, model: model});
  console.log(JSON.stringify(_.map(posterior.samples, 'value')));
  return loop();
};
loop();
"""


def _run(model: str, seed: int) -> Iterator[Any]:
    with tempfile.NamedTemporaryFile("w", suffix=".wppl") as source:
        source.write(model + LOOP)
        source.flush()
        command = ["webppl", source.name, "--random-seed", str(seed)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            try:
                for line in process.stdout:
                    yield np.reshape(json.loads(line), (-1, 1, 1))
            finally:
                process.kill()


def geometric(data: Any, seed: int, deadline: float) -> Iterator[Any]:
    return _run(GEOMETRIC, seed)


def random_walk(data: Any, seed: int, deadline: float) -> Iterator[Any]:
    return _run(RANDOM_WALK, seed)
