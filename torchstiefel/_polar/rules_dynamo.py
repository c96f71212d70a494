"""Importing this module tells Dynamo to record `differentiable_polar` as one call.

Dynamo rejects a Function with a `jvp` rule, but the later stages of torch.compile accept it. The
registration has its own module because it imports Dynamo, a cost that only callers who compile
should pay.
"""

import torch

from torchstiefel._polar.rules import differentiable_polar

torch.compiler.allow_in_graph(differentiable_polar)
