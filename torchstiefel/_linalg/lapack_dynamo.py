"""Importing this module tells Dynamo to record `factorise_mapped` as one call.

Dynamo would otherwise ignore its rule for vmap. The registration has its own module because it
imports Dynamo, a cost that only callers who compile should pay.
"""

import torch

from torchstiefel._linalg.lapack import factorise_mapped

torch.compiler.allow_in_graph(factorise_mapped)
