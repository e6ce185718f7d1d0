"""The numba layer: compilation and caching, SIMD packs, and small-matrix algebra on them.

Only what it exports for agents is public.
"""

from mxl_gym.compiled.agents import agent_helper, agent_kernel
from mxl_gym.compiled.ahead import compiling_ahead

__all__ = ["agent_helper", "agent_kernel", "compiling_ahead"]
