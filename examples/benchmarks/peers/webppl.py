"""The geometric distribution and the random walk under WebPPL's MCMC."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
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
    # Node holds back what it writes to a pipe until it is idle, but writes to a file at once.
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "model.wppl"), Path(folder, "draws")
        source.write_text(model + LOOP)
        with output.open("w") as sink, output.open() as lines:
            process = subprocess.Popen(["webppl", source, "--random-seed", str(seed)], stdout=sink)
            try:
                line = ""
                while process.poll() is None:
                    line += lines.readline()
                    if line.endswith("\n"):
                        yield np.reshape(json.loads(line), (-1, 1, 1))
                        line = ""
                    time.sleep(0.01)
            finally:
                process.kill()
                process.wait()


def geometric(data: Any, seed: int, deadline: float) -> Iterator[Any]:
    return _run(GEOMETRIC, seed)


def random_walk(data: Any, seed: int, deadline: float) -> Iterator[Any]:
    return _run(RANDOM_WALK, seed)
