"""The parameters of JAX's primitives that the rules were written for.

A parameter can change what a primitive computes: ``x.at[0].apply(g)`` is a ``scatter`` like
``x.at[0].set(y)``, but is not linear. So a step with a rule is refused if it has any parameter that
is not listed here. A step without a rule follows JAX's own derivative, which knows them all.
"""

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.recording.graph import Step

# These say where or how exactly a result is computed, and not what it is.
_HINTS = {"accuracy", "algorithm", "out_sharding", "precision", "sharding", "unroll", "use_magma"}
_SCATTER = "dimension_numbers indices_are_sorted unique_indices mode"
_WINDOW = "window_dimensions window_strides padding base_dilation window_dilation"
_KNOWN = {
    name: _HINTS | set(parameters.split())
    for names, parameters in {
        "argmax argmin": "axes index_dtype",
        "broadcast_in_dim": "shape broadcast_dimensions",
        "concatenate": "dimension",
        "cond": "branches branches_platforms",
        "conj": "input_dtype",
        "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation "
        "dimension_numbers feature_group_count batch_group_count preferred_element_type",
        "convert_element_type": "new_dtype weak_type",
        "cummax cummin cumsum": "axis reverse",
        "custom_linear_solve": "const_lengths jaxprs",
        "dot_general": "dimension_numbers preferred_element_type",
        "dynamic_slice": "slice_sizes",
        "eigh": "lower sort_eigenvalues",
        "fft": "fft_type fft_lengths",
        "gather": f"{_SCATTER} slice_sizes fill_value",
        "integer_pow": "y",
        "iota": "dtype shape dimension",
        "platform_index": "platforms",
        "pad": "padding_config",
        "qr": "pivoting full_matrices",
        "ragged_dot_general": "ragged_dot_dimension_numbers preferred_element_type",
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
        "reduce_window_max reduce_window_min reduce_window_sum": _WINDOW,
        "reshape": "new_sizes dimensions",
        "rev squeeze": "dimensions",
        "round": "rounding_method",
        "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out",
        "scatter": f"{_SCATTER} update_consts",
        "scatter-add scatter-max scatter-min scatter-sub": f"{_SCATTER} update_consts update_jaxpr",
        "slice": "start_indices limit_indices strides",
        "sort": "dimension is_stable num_keys",
        "split": "sizes axis",
        "stack unstack": "axis",
        "svd": "full_matrices compute_uv",
        "tile": "reps",
        "top_k": "k axis is_stable",
        "transpose": "permutation",
        "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
        "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    }.items()
    for name in names.split()
}
# Options that the rules do not cover. They must be None, which turns them off.
_OFF = {
    ("eigh", "subset_by_index"): "Compute all eigenvalues, and index the result.",
    ("mul", "out_dtype"): "Convert the factors instead.",
    ("ragged_dot_general", "group_offset"): "Slice the groups instead.",
    ("scatter", "update_jaxpr"): "Write x.at[i].set(g(x[i])) for x.at[i].apply(g).",
    ("svd", "subset_by_index"): "Compute all singular values, and index the result.",
}
_UNKNOWN = "Rewrite it with other operations, or use a version of JAX that pbnf_jax supports."


def require_known_parameters(step: Step) -> None:
    """Refuse a step that may not mean what its rule takes it to mean."""
    for name in step.params.keys() - _KNOWN.get(step.name, _HINTS):
        remedy = _OFF.get((step.name, name))
        if remedy is None or step.params[name] is not None:
            raise PbnfError(
                f"`{step.name}` cannot be expanded with its parameter `{name}`. "
                f"{remedy or _UNKNOWN}"
            )
