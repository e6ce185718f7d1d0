"""The numba layer: compilation and caching, SIMD packs, and small-matrix algebra on them.

Only what it exports for agents is public.
"""

from mxl_gym.compiled.agents import agent_helper, agent_kernel, lean_helper, shared_kernel
from mxl_gym.compiled.ahead import compiling_ahead
from mxl_gym.compiled.cache import cache_folder
from mxl_gym.compiled.copying import copied

__all__ = [
    "agent_helper",
    "agent_kernel",
    "cache_folder",
    "compiling_ahead",
    "copied",
    "lean_helper",
    "shared_kernel",
]
