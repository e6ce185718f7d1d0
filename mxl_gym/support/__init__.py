"""What both packages build on. Only the names in the API reference are public."""

from mxl_gym.errors import require_extra, suggest
from mxl_gym.support.arrays import Array, Numbers, common_shape
from mxl_gym.support.limits import core_count, one_blas_thread, require_memory
from mxl_gym.support.stored import (
    VERSION_KEY,
    Stored,
    atomic_file,
    check_version,
    json_object,
    one_save,
    parsing,
    reading,
    user_path,
    write_text,
)
from mxl_gym.support.users import (
    for_stdout,
    is_maker,
    load_plugins,
    local_members,
    parameters_of,
    plain_style,
    wrapper_layers,
)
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

__all__ = [
    "VERSION_KEY",
    "Array",
    "Name",
    "Numbers",
    "Stored",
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
    "load_plugins",
    "local_members",
    "new_name",
    "one_blas_thread",
    "one_save",
    "parameters_of",
    "parsing",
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
