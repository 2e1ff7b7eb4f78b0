"""XLA options that make the tests compile sooner. XLA aborts on one that it does not know."""

import jax

QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
QUICKEST = QUICK | {"xla_backend_optimization_level": 0}
