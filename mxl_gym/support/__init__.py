"""Helpers for agents and tools: array types, checks of input, and safe writing of files."""

from mxl_gym.errors import require_extra, suggest
from mxl_gym.support.arrays import Array, Numbers, common_shape
from mxl_gym.support.cores import core_count, one_blas_thread
from mxl_gym.support.drawing import plain_style
from mxl_gym.support.file_errors import json_object, member, reading
from mxl_gym.support.limits import require_memory
from mxl_gym.support.moved import keep_importable
from mxl_gym.support.output import for_stdout
from mxl_gym.support.plugins import load_plugins
from mxl_gym.support.signatures import is_maker, parameters_of
from mxl_gym.support.stored import VERSION_KEY, atomic_file, check_version, one_save, user_path, write_text
from mxl_gym.support.validation import (
    Name,
    Validated,
    at_most,
    canonical_name,
    new_name,
    returned_numbers,
    whole_number,
    whole_number_or_text,
)
from mxl_gym.support.wrappers import wrapper_layers

__all__ = [
    "VERSION_KEY",
    "Array",
    "Name",
    "Numbers",
    "Validated",
    "at_most",
    "atomic_file",
    "canonical_name",
    "check_version",
    "common_shape",
    "core_count",
    "for_stdout",
    "is_maker",
    "json_object",
    "keep_importable",
    "load_plugins",
    "member",
    "new_name",
    "one_blas_thread",
    "one_save",
    "parameters_of",
    "plain_style",
    "reading",
    "require_extra",
    "require_memory",
    "returned_numbers",
    "suggest",
    "user_path",
    "whole_number",
    "whole_number_or_text",
    "wrapper_layers",
    "write_text",
]
